// Sums of rows: a sparse matrix times a dense one, and sums by group.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "arrays.hpp"

// Adds up kWidth columns in registers, from `column` on while that many are left.
template <int kWidth, typename Real>
INLINE void sum_columns(const Index* indices, const Real* weights, Index count, const Real* values,
                        py::ssize_t width, py::ssize_t& column, Real* out) {
  for (; column + kWidth <= width; column += kWidth) {
    Real sums[kWidth] = {};
    for (Index at = 0; at < count; ++at) {
      const Real* row = values + indices[at] * width + column;
      for (int lane = 0; lane < kWidth; ++lane) sums[lane] += weights[at] * row[lane];
    }
    std::copy_n(sums, kWidth, out + column);
  }
}

template <typename Real>
VECTORISED void multiply(const Index* start, py::ssize_t rows, const Index* indices, const Real* weights,
              const Real* values, py::ssize_t width, Real* out) {
  for (py::ssize_t row = 0; row < rows; ++row, out += width) {
    const Index first = start[row], count = start[row + 1] - first;
    py::ssize_t column = 0;
    sum_columns<16>(indices + first, weights + first, count, values, width, column, out);
    sum_columns<9>(indices + first, weights + first, count, values, width, column, out);
    sum_columns<3>(indices + first, weights + first, count, values, width, column, out);
    sum_columns<1>(indices + first, weights + first, count, values, width, column, out);
  }
}

// A CSR matrix times (columns, width) values.
template <typename Real>
Array<Real> sparse_product(Array<Index> indptr, Array<Index> indices, Array<Real> weights,
                           Array<Real> values) {
  const py::ssize_t rows = indptr.size() - 1;
  const Index* start = indptr.data();
  require(rows >= 0 && start[0] == 0 && start[rows] == indices.size() &&
              std::is_sorted(start, start + rows + 1) && weights.size() == indices.size() &&
              values.ndim() == 2,
          "bad shapes");
  require_below(indices, values.shape(0));
  const py::ssize_t width = values.shape(1);
  Array<Real> result({rows, width});
  Real* out = result.mutable_data();
  {
    py::gil_scoped_release released;
    multiply(start, rows, indices.data(), weights.data(), values.data(), width, out);
  }
  return result;
}

// (n, k) groups, (n, width) values -> (count, width). Each row is added to all its k groups.
Array<double> sum_by(Array<Index> groups, Array<double> values, Index count) {
  require(groups.ndim() == 2 && values.ndim() == 2 && groups.shape(0) == values.shape(0),
          "bad shapes");
  require_below(groups, count);
  const py::ssize_t size = groups.shape(0), each = groups.shape(1), width = values.shape(1);
  Array<double> result({py::ssize_t{count}, width});
  double* total = result.mutable_data();
  {
    py::gil_scoped_release released;
    std::fill_n(total, count * width, 0.);
    // One of the k at a time: rounding decides where the sampling of a symmetric shape starts.
    Large<double> part;
    for (py::ssize_t k = 0; k < each; ++k) {
      if (k) part.assign(count * width, 0.);
      double* sums = k ? part.data() : total;
      for (py::ssize_t i = 0; i < size; ++i) {
        if (i + kAhead < size) PREFETCH(sums + groups.data()[(i + kAhead) * each + k] * width);
        double* sum = sums + groups.data()[i * each + k] * width;
        const double* row = values.data() + i * width;
        if (width == 3) sum[0] += row[0], sum[1] += row[1], sum[2] += row[2];
        else if (width == 1) sum[0] += row[0];
        else for (py::ssize_t column = 0; column < width; ++column) sum[column] += row[column];
      }
      for (std::size_t at = 0; at < part.size(); ++at) total[at] += part[at];
    }
  }
  return result;
}

// (p,) the largest difference in any column, between the rows `first[i]` of `a` and `second[i]` of `b`.
Array<float> largest_differences(Array<float> a, Array<Wide> first, Array<float> b, Array<Wide> second) {
  require(a.ndim() == 2 && b.ndim() == 2 && a.shape(1) == b.shape(1) && first.size() == second.size(),
          "bad shapes");
  require_below(first, a.shape(0)), require_below(second, b.shape(0));
  const py::ssize_t count = first.size(), width = a.shape(1);
  Array<float> result(count);
  float* found = result.mutable_data();
  {
    py::gil_scoped_release released;
    for (py::ssize_t i = 0; i < count; ++i) {
      const float *one = a.data() + first.data()[i] * width, *other = b.data() + second.data()[i] * width;
      float largest = 0;
      for (py::ssize_t k = 0; k < width; ++k) largest = std::max(largest, std::abs(one[k] - other[k]));
      found[i] = largest;
    }
  }
  return result;
}
