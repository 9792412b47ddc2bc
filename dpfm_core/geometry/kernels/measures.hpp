// Lengths of edges and areas of faces.
#pragma once

#include "triangles.hpp"

Array<double> edge_lengths(Array<double> points, Array<Index> edges) {
  const Vector* point = rows_of<Vector>(points, points.size() / 3);
  require(edges.size() % 2 == 0, "bad shapes");
  require_below(edges, points.size() / 3);
  const py::ssize_t size = edges.size() / 2;
  Array<double> lengths(size);
  double* out = lengths.mutable_data();
  const Index* end = edges.data();
  {
    py::gil_scoped_release released;
    for (py::ssize_t i = 0; i < size; ++i) out[i] = length(point[end[2 * i + 1]] - point[end[2 * i]]);
  }
  return lengths;
}

// Calls `visit(face, normal times area)` on each face, counted by its share.
template <typename Visit>
void each_area(const Triangles& mesh, const Array<double>& shares, Visit visit) {
  const EachOrAll<double> share(shares, mesh.size);
  py::gil_scoped_release released;
  for (py::ssize_t face = 0; face < mesh.size; ++face) {
    if (face + kAhead < mesh.size)
      for (const Index corner : mesh.face[face + kAhead]) PREFETCH(mesh.vertex + corner);
    visit(face, mesh.vector_area(face) * share[face]);
  }
}

Array<double> vector_areas(Array<double> points, Array<Index> faces, Array<double> shares) {
  const Triangles mesh(points, faces);
  Array<double> areas({mesh.size, py::ssize_t{3}});
  Vector* area = rows_of<Vector>(areas);
  each_area(mesh, shares, [&](py::ssize_t face, Vector own) { area[face] = own; });
  return areas;
}

// Each face's area, and the signed volume of the cone from the origin to it.
py::tuple face_measures(Array<double> points, Array<Index> faces, Array<double> shares) {
  const Triangles mesh(points, faces);
  Array<double> areas(mesh.size), cones(mesh.size);
  double *area = areas.mutable_data(), *cone = cones.mutable_data();
  each_area(mesh, shares, [&](py::ssize_t face, Vector own) {
    // In the order of NumPy's sum: rounding decides where the sampling of a symmetric shape starts.
    area[face] = std::sqrt(own.x * own.x + own.z * own.z + own.y * own.y);
    cone[face] = dot(own, mesh.vertex[mesh.face[face][0]]) / 3;
  });
  return py::make_tuple(areas, cones);
}

// (v, 3) the sum over each vertex's faces of their normals, times their areas if `by_area`.
Array<double> normal_sums(Array<double> points, Array<Index> faces, Array<double> shares,
                          bool by_area) {
  const Triangles mesh(points, faces);
  Array<double> sums({mesh.vertex_count, py::ssize_t{3}});
  Vector* sum = rows_of<Vector>(sums);
  std::fill_n(sum, mesh.vertex_count, Vector{});
  each_area(mesh, shares, [&](py::ssize_t face, Vector own) {
    if (face + kAhead < mesh.size)
      for (const Index corner : mesh.face[face + kAhead]) PREFETCH(sum + corner);
    if (!by_area) own = unit(own);
    for (const Index corner : mesh.face[face]) sum[corner] += own;
  });
  return sums;
}
