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

// (f, 3) normal times area, and (f,) the signed volume of the cone from the origin to each face.
py::tuple face_measures(Array<double> points, Array<Wide> faces) {
  const Triangles mesh(points, faces);
  Array<double> areas({mesh.size, py::ssize_t{3}}), cones(mesh.size);
  Vector* area = rows_of<Vector>(areas);
  double* cone = cones.mutable_data();
  {
    py::gil_scoped_release released;
    for (py::ssize_t face = 0; face < mesh.size; ++face) {
      if (face + kAhead < mesh.size)
        for (const Wide corner : mesh.face[face + kAhead]) PREFETCH(mesh.vertex + corner);
      area[face] = mesh.vector_area(face);
      cone[face] = dot(area[face], mesh.vertex[mesh.face[face][0]]) / 3;
    }
  }
  return py::make_tuple(areas, cones);
}
