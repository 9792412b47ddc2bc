// The L D L^T factor of a sparse positive definite matrix, and substitution with it for eight
// right-hand sides at once.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "lanes.hpp"
#include "minimum_degree.hpp"

// Below the unit diagonal, by columns.
struct Lower {
  std::vector<std::size_t> start;
  std::vector<Index> rows;
  std::vector<double> values, diagonal;
};

FUSED void substitute(const Lower& lower, Lanes<double>* x) {
  const std::size_t size = lower.diagonal.size(), *start = lower.start.data();
  const Index* rows = lower.rows.data();
  const double* values = lower.values.data();
  for (std::size_t column = 0; column < size; ++column) {
    const Lanes<double> own = x[column];
    for (std::size_t at = start[column], end = start[column + 1]; at < end; ++at)
      x[rows[at]].add(own, -values[at]);
  }
  for (std::size_t column = size; column-- > 0;) {
    Lanes<double> own, other;  // two sums, so that one need not wait for the last addition
    own.add(x[column], 1 / lower.diagonal[column]);
    std::size_t at = start[column + 1];
    for (; at >= start[column] + 2; at -= 2)
      other.add(x[rows[at - 1]], values[at - 1]), own.add(x[rows[at - 2]], -values[at - 2]);
    if (at > start[column]) other.add(x[rows[at - 1]], values[at - 1]);
    own.add(other, -1);
    x[column] = own;
  }
}

class Factor {
 public:
  // Of a symmetric CSR matrix.
  Factor(Array<Index> indptr, Array<Index> indices, Array<double> entries) {
    const Graph matrix(indptr, indices);
    require(entries.size() == indices.size(), "bad shapes");
    py::gil_scoped_release released;
    const std::vector<Index> order = MinimumDegree(matrix).order;
    place_.resize(matrix.size);
    for (Index at = 0; at < matrix.size; ++at) place_[order[at]] = at;
    factorise(matrix, entries.data(), order);
  }

  // (count, n) right-hand sides, one a row, and their solutions.
  template <typename Real>
  Array<Real> solve(Array<Real> right) const {
    const py::ssize_t size = count_of(place_);
    require(right.ndim() == 2 && right.shape(1) == size, "bad shapes");
    const py::ssize_t count = right.shape(0);
    Array<Real> result({count, size});
    const Real* given = right.data();
    Real* found = result.mutable_data();
    {
      py::gil_scoped_release released;
      std::vector<Lanes<double>> x(size);
      for (py::ssize_t first = 0; first < count; first += kLanes) {
        const py::ssize_t lanes = std::min<py::ssize_t>(kLanes, count - first);
        for (py::ssize_t i = 0; i < size; ++i) {
          for (int lane = 0; lane < kLanes; ++lane)
            x[place_[i]].lane[lane] = lane < lanes ? given[(first + lane) * size + i] : 0;
        }
        substitute(lower_, x.data());
        for (py::ssize_t i = 0; i < size; ++i) {
          for (int lane = 0; lane < lanes; ++lane)
            found[(first + lane) * size + i] = Real(x[place_[i]].lane[lane]);
        }
      }
    }
    return result;
  }

 private:
  // A row at a time: its entries lie on the paths up the elimination tree from the matrix's own
  // (Liu 1990), and come from a triangular solve with the rows above.
  void factorise(const Graph& matrix, const double* entries, const std::vector<Index>& order) {
    const Index size = matrix.size;
    std::vector<Index> parent(size, -1), seen_by(size, -1), pattern;
    const auto find_pattern = [&](Index row) {  // parents come before their children
      pattern.clear(), seen_by[row] = row;
      for (Index at = matrix.start[order[row]]; at < matrix.start[order[row] + 1]; ++at) {
        const std::size_t before = pattern.size();
        for (Index j = place_[matrix.next[at]]; j < row && seen_by[j] != row; j = parent[j]) {
          if (parent[j] < 0) parent[j] = row;
          seen_by[j] = row, pattern.push_back(j);
        }
        std::reverse(pattern.begin() + before, pattern.end());
      }
    };
    auto& [start, rows, values, diagonal] = lower_;
    start.assign(size + 1, 0);
    for (Index row = 0; row < size; ++row) {
      find_pattern(row);
      for (const Index column : pattern) ++start[column + 1];
    }
    std::partial_sum(start.begin(), start.end(), start.begin());
    rows.resize(start[size]), values.resize(start[size]), diagonal.resize(size);
    std::vector<std::size_t> end(start);
    std::vector<double> dense(size, 0);
    for (Index row = 0; row < size; ++row) {
      find_pattern(row);
      for (Index at = matrix.start[order[row]]; at < matrix.start[order[row] + 1]; ++at)
        if (place_[matrix.next[at]] <= row) dense[place_[matrix.next[at]]] += entries[at];
      double pivot = std::exchange(dense[row], 0);
      for (auto column = pattern.rbegin(); column != pattern.rend(); ++column) {
        const double entry = std::exchange(dense[*column], 0), ratio = entry / diagonal[*column];
        const std::size_t last = end[*column]++;
        for (std::size_t at = start[*column]; at < last; ++at) dense[rows[at]] -= values[at] * entry;
        rows[last] = row, values[last] = ratio;
        pivot -= ratio * entry;
      }
      require(std::isfinite(pivot) && pivot != 0, "the matrix is singular");
      diagonal[row] = pivot;
    }
  }

  std::vector<Index> place_;  // of each row in the order of elimination
  Lower lower_;
};
