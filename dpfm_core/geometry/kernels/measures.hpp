// Lengths of edges and areas of faces.
#pragma once

#include "triangles.hpp"

Array<double> edge_lengths(Array<double> points, Array<Wide> edges) {
  const Vector* point = rows_of<Vector>(points, points.size() / 3);
  require(edges.size() % 2 == 0, "bad shapes");
  require_below(edges, points.size() / 3);
  const py::ssize_t size = edges.size() / 2;
  Array<double> lengths(size);
  double* out = lengths.mutable_data();
  const Wide* end = edges.data();
  {
    py::gil_scoped_release released;
    for (py::ssize_t i = 0; i < size; ++i) out[i] = length(point[end[2 * i + 1]] - point[end[2 * i]]);
  }
  return lengths;
}

Array<double> vector_areas(Array<double> points, Array<Wide> faces) {
  const Triangles mesh(points, faces);
  Array<double> areas({mesh.size, py::ssize_t{3}});
  Vector* out = rows_of<Vector>(areas);
  {
    py::gil_scoped_release released;
    for (py::ssize_t face = 0; face < mesh.size; ++face) out[face] = mesh.vector_area(face);
  }
  return areas;
}
