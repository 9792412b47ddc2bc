// The edges that exactly two faces share. Sides are numbered 3 * face + corner.
#pragma once

#include <vector>

#include "triangles.hpp"
#include "unique_pairs.hpp"

// (hinges, 2) the two sides at each.
Array<Index> facing_sides(Array<Wide> face_edges, Index count) {
  require_below(face_edges, count);
  require(face_edges.size() < std::numeric_limits<Index>::max(), "too many faces");
  constexpr Index kNone = -1, kMany = -2;
  std::vector<std::array<Index, 2>> sides(count, {kNone, kNone});
  const Wide* edge = face_edges.data();
  const py::ssize_t size = face_edges.size();
  {
    py::gil_scoped_release released;
    for (Index side = 0; side < size; ++side) {
      auto& own = sides[edge[side]];
      const int slot = own[0] != kNone;
      own[slot] = own[slot] == kNone ? side : kMany;
    }
    const auto is_no_hinge = [](const auto& own) { return own[1] < 0; };
    sides.erase(std::remove_if(sides.begin(), sides.end(), is_no_hinge), sides.end());
  }
  const py::ssize_t found = count_of(sides);
  return to_array<Index>(std::move(sides), {found, 2});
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
    std::vector<Vector> normals(mesh.size);
    for (py::ssize_t face = 0; face < mesh.size; ++face) normals[face] = unit(mesh.vector_area(face));
    for (py::ssize_t i = 0; i < size; ++i) {
      const Index side = first.data()[i];
      const Vector edge = mesh.vertex[corner[next_side(side)]] - mesh.vertex[corner[side]];
      bend[i] = dot(cross(normals[side / 3], normals[second.data()[i] / 3]), edge);
    }
  }
  return bends;
}
