// Substitution with a sparse factor.
#pragma once

#include <algorithm>

#include "graph.hpp"

constexpr int kLanes = 8;

VECTORISED void substitute(const Graph& lower, const double* values, const double* diagonal,
                           double* x) {
  double own[kLanes];
  for (Index column = 0; column < lower.size; ++column) {
    std::copy_n(x + std::size_t(column) * kLanes, kLanes, own);
    for (Index at = lower.start[column]; at < lower.start[column + 1]; ++at) {
      double* row = x + std::size_t(lower.next[at]) * kLanes;
      const double value = values[at];
      for (int lane = 0; lane < kLanes; ++lane) row[lane] -= value * own[lane];
    }
    std::copy_n(own, kLanes, x + std::size_t(column) * kLanes);  // undo the unit diagonal's entry
  }
  for (Index column = lower.size - 1; column >= 0; --column) {
    double* result = x + std::size_t(column) * kLanes;
    for (int lane = 0; lane < kLanes; ++lane) own[lane] = result[lane] / diagonal[column];
    std::fill_n(result, kLanes, 0.);  // so that the unit diagonal's entry adds nothing
    for (Index at = lower.start[column]; at < lower.start[column + 1]; ++at) {
      const double* row = x + std::size_t(lower.next[at]) * kLanes;
      const double value = values[at];
      for (int lane = 0; lane < kLanes; ++lane) own[lane] -= value * row[lane];
    }
    std::copy_n(own, kLanes, result);
  }
}

// Solves L D L^T x = b for eight right-hand sides at once. SuperLU takes them one by one.
class BlockSolver {
 public:
  BlockSolver(Array<Index> indptr, Array<Index> indices, Array<double> values,
              Array<double> diagonal)
      : indptr_(indptr), indices_(indices), values_(values), diagonal_(diagonal),
        lower_(indptr_, indices_) {
    require(values.size() == indices.size() && diagonal.size() == lower_.size, "bad shapes");
  }

  Array<double> solve(Array<double> right) const {
    require(right.size() == py::ssize_t{lower_.size} * kLanes, "need (n, 8) right-hand sides");
    Array<double> result({py::ssize_t{lower_.size}, py::ssize_t{kLanes}}, right.data());
    double* x = result.mutable_data();
    {
      py::gil_scoped_release released;
      substitute(lower_, values_.data(), diagonal_.data(), x);
    }
    return result;
  }

 private:
  Array<Index> indptr_, indices_;
  Array<double> values_, diagonal_;
  Graph lower_;  // unit lower triangular, in CSC form
};
