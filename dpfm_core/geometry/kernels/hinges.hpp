// The edges that exactly two faces share. Sides are numbered 3 * face + corner.
#pragma once

#include <vector>

#include "triangles.hpp"
#include "unique_pairs.hpp"

// The two sides at each, and whether they run the same way, as those of opposite windings do.
py::tuple facing_sides(Array<Wide> faces, Array<Wide> face_edges, Index count) {
  const py::ssize_t size = faces.size();
  require(face_edges.size() == size && size % 3 == 0, "bad shapes");
  require(size < std::numeric_limits<Index>::max() / 2, "too many faces");
  require_below(face_edges, count);
  const Wide *corner = faces.data(), *edge = face_edges.data();
  Large<Index> first, second;
  Large<char> same_way;
  {
    py::gil_scoped_release released;
    constexpr Index kNone = -1, kMany = -2;
    Large<std::array<Index, 2>> sides(count, {kNone, kNone});  // twice the side, plus its way
    for (Index side = 0; side < size; ++side) {
      if (side + kAhead < size) PREFETCH(sides.data() + edge[side + kAhead]);
      auto& own = sides[edge[side]];
      const int slot = own[0] != kNone;
      own[slot] = own[slot] == kNone ? 2 * side + (corner[side] < corner[next_side(side)]) : kMany;
    }
    first.reserve(count), second.reserve(count), same_way.reserve(count);
    for (const auto& [a, b] : sides)
      if (b >= 0) first.push_back(a / 2), second.push_back(b / 2), same_way.push_back(a % 2 == b % 2);
  }
  const py::ssize_t found = count_of(first);
  return py::make_tuple(to_array<Index>(std::move(first), {found}),
                        to_array<Index>(std::move(second), {found}),
                        to_array<bool>(std::move(same_way), {found}));
}

// For each hinge, its length times the sine of the angle between its faces' normals, which is
// positive where the second face's winding makes it convex.
Array<double> hinge_bends(Array<double> vertices, Array<Wide> faces, Array<Index> first,
                          Array<Index> second) {
  const Triangles mesh(vertices, faces);
  const py::ssize_t size = first.size();
  require(second.size() == size, "bad shapes");
  require_below(first, faces.size());
  require_below(second, faces.size());
  Array<double> bends(size);
  double* bend = bends.mutable_data();
  const Wide* corner = faces.data();
  {
    py::gil_scoped_release released;
    Large<Vector> normals(mesh.size);
    for (py::ssize_t face = 0; face < mesh.size; ++face) normals[face] = unit(mesh.vector_area(face));
    for (py::ssize_t i = 0; i < size; ++i) {
      const Index side = first.data()[i];
      const Vector edge = mesh.vertex[corner[next_side(side)]] - mesh.vertex[corner[side]];
      bend[i] = dot(cross(normals[side / 3], normals[second.data()[i] / 3]), edge);
    }
  }
  return bends;
}
