// The two halves of an as-rigid-as-possible step on a weighted graph. See ../arap.py.
#pragma once

#include <vector>

#include "graph.hpp"
#include "vector.hpp"

// For each node, the sum over its edges of weight * (moved edge) (rest edge)^T.
Array<double> edge_covariances(Array<Index> indptr, Array<Index> indices, Array<double> weights,
                               Array<double> rest_points, Array<double> moved_points) {
  const Graph graph(indptr, indices);
  const double* weight = rows_of<double>(weights, indices.size());
  const Vector* rest = rows_of<Vector>(rest_points, graph.size);
  const Vector* moved = rows_of<Vector>(moved_points, graph.size);
  Array<double> covariances({py::ssize_t{graph.size}, py::ssize_t{3}, py::ssize_t{3}});
  Matrix* covariance = rows_of<Matrix>(covariances);
  {
    py::gil_scoped_release released;
    for (Index i = 0; i < graph.size; ++i) {
      Matrix sum;
      for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at) {
        const Index j = graph.next[at];
        const Vector before = (rest[j] - rest[i]) * weight[at], after = moved[j] - moved[i];
        sum.x += before * after.x, sum.y += before * after.y, sum.z += before * after.z;
      }
      covariance[i] = sum;
    }
  }
  return covariances;
}

inline Matrix symmetric_inverse(const Matrix& m) {
  const double determinant = dot(m.x, cross(m.y, m.z));
  const double scale = determinant > 0 ? 1 / determinant : 0;
  return {cross(m.y, m.z) * scale, cross(m.z, m.x) * scale, cross(m.x, m.y) * scale};
}

// Solves (Laplacian + quadrics) x = pulls + the divergence of the transformed rest edges, by
// conjugate gradients from `start`. The quadrics change at every step, so a factor would not pay.
Array<double> arap_positions(Array<Index> indptr, Array<Index> indices, Array<double> weights,
                             Array<double> rest_points, Array<double> transforms,
                             Array<double> quadrics, Array<double> pulls, Array<double> start,
                             int iterations) {
  const Graph graph(indptr, indices);
  const Index size = graph.size;
  const double* weight = rows_of<double>(weights, indices.size());
  const Vector *rest = rows_of<Vector>(rest_points, size), *pull = rows_of<Vector>(pulls, size);
  const Matrix* transform = rows_of<Matrix>(transforms, size);
  const Matrix* quadric = rows_of<Matrix>(quadrics, size);
  Array<double> result({py::ssize_t{size}, py::ssize_t{3}},
                       rows_of<double>(start, 3 * py::ssize_t{size}));
  Vector* x = rows_of<Vector>(result);
  {
    py::gil_scoped_release released;
    std::vector<Matrix> diagonal(quadric, quadric + size), inverse(size);
    std::vector<Vector> residual(size), direction(size), image(size);
    const auto product = [&](const Vector* values, Index i) {
      Vector around;
      for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at)
        around += values[graph.next[at]] * weight[at];
      return diagonal[i] * values[i] - around;
    };
    double progress = 0;
    for (Index i = 0; i < size; ++i) {
      Vector right = pull[i];
      for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at) {
        const Index j = graph.next[at];
        const Vector edge = (rest[i] - rest[j]) * (weight[at] / 2);
        right += transform[i] * edge + transform[j] * edge;
        diagonal[i].x.x += weight[at], diagonal[i].y.y += weight[at], diagonal[i].z.z += weight[at];
      }
      inverse[i] = symmetric_inverse(diagonal[i]);
      residual[i] = right - product(x, i);
      direction[i] = inverse[i] * residual[i];
      progress += dot(residual[i], direction[i]);
    }
    for (int iteration = 0; iteration < iterations; ++iteration) {
      double curvature = 0, next_progress = 0;
      for (Index i = 0; i < size; ++i) {
        image[i] = product(direction.data(), i);
        curvature += dot(direction[i], image[i]);
      }
      if (!(curvature > 1e-28)) break;  // solved, to the rounding of a shape of about unit size
      const double step = progress / curvature;
      for (Index i = 0; i < size; ++i) {
        x[i] += direction[i] * step;
        residual[i] += image[i] * -step;
        image[i] = inverse[i] * residual[i];
        next_progress += dot(residual[i], image[i]);
      }
      const double carried = next_progress / progress;
      for (Index i = 0; i < size; ++i) direction[i] = image[i] + direction[i] * carried;
      progress = next_progress;
    }
  }
  return result;
}
