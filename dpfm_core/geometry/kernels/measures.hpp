// Lengths of edges and areas of faces.
#pragma once

#include <cmath>
#include <cstdint>

#include "arrays.hpp"

// For each row of `ends`, a measure of the points that it names, with no arrays in between.
template <int kEnds, typename Measure>
Array<double> measure_rows(const Array<double>& points, const Array<std::int64_t>& ends,
                           py::ssize_t width, Measure measure) {
  require(points.size() % 3 == 0 && ends.size() % kEnds == 0, "bad shapes");
  require_below(ends, points.size() / 3);
  const py::ssize_t size = ends.size() / kEnds;
  Array<double> result({size, width});
  double* out = result.mutable_data();
  {
    py::gil_scoped_release released;
    for (py::ssize_t row = 0; row < size; ++row) {
      const std::int64_t* end = ends.data() + row * kEnds;
      double sides[kEnds - 1][3];
      for (int side = 1; side < kEnds; ++side) {
        for (int axis = 0; axis < 3; ++axis) {
          sides[side - 1][axis] = points.data()[3 * end[side] + axis] - points.data()[3 * end[0] + axis];
        }
      }
      measure(sides, out + row * width);
    }
  }
  return result;
}

Array<double> edge_lengths(Array<double> points, Array<std::int64_t> edges) {
  return measure_rows<2>(points, edges, 1, [](const auto& sides, double* out) {
    const double* v = sides[0];
    *out = std::sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]);
  });
}

Array<double> vector_areas(Array<double> points, Array<std::int64_t> faces) {
  return measure_rows<3>(points, faces, 3, [](const auto& sides, double* out) {
    for (int axis = 0; axis < 3; ++axis) {
      const int i = (axis + 1) % 3, j = (axis + 2) % 3;
      out[axis] = (sides[0][i] * sides[1][j] - sides[0][j] * sides[1][i]) / 2;
    }
  });
}
