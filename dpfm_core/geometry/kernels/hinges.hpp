// The edges that exactly two faces share, and those that one has alone.
// Sides are numbered 3 * face + corner.
#pragma once

#include <vector>

#include "triangles.hpp"
#include "unique_pairs.hpp"

// (h, 2) the two sides at each, and whether they run the same way, as those of opposite windings do.
py::tuple facing_sides(Array<Index> faces, Array<Index> face_edges, Index count) {
  const py::ssize_t size = faces.size();
  require(face_edges.size() == size && size % 3 == 0, "bad shapes");
  require(size < std::numeric_limits<Index>::max() / 2, "too many faces");
  require_below(face_edges, count);
  const Index *corner = faces.data(), *edge = face_edges.data();
  Large<std::array<Index, 2>> sides;
  Large<char> same_way;
  {
    py::gil_scoped_release released;
    constexpr Index kNone = -1, kMany = -2;
    sides.assign(count, {kNone, kNone});  // twice the side, plus its way
    for (Index side = 0; side < size; ++side) {
      if (side + kAhead < size) PREFETCH(sides.data() + edge[side + kAhead]);
      auto& own = sides[edge[side]];
      const int slot = own[0] != kNone;
      own[slot] = own[slot] == kNone ? 2 * side + (corner[side] < corner[next_side(side)]) : kMany;
    }
    same_way.reserve(count);
    for (const auto& own : sides) {
      const Index a = own[0], b = own[1];
      if (b >= 0) sides[same_way.size()] = {a / 2, b / 2}, same_way.push_back(a % 2 == b % 2);
    }
  }
  const py::ssize_t found = count_of(same_way);
  return py::make_tuple(to_array<Index>(std::move(sides), {found, 2}),
                        to_array<bool>(std::move(same_way), {found}));
}

// For each of `count` edges, whether the shares of its faces add up to less than `least`.
Array<bool> lone_edges(Array<Index> face_edges, Array<double> shares, Index count, double least) {
  const py::ssize_t size = face_edges.size();
  require(size % 3 == 0, "bad shapes");
  require_below(face_edges, count);
  const EachOrAll<double> share(shares, size / 3);
  const Index* edge = face_edges.data();
  Array<bool> found(count);
  bool* is_lone = found.mutable_data();
  {
    py::gil_scoped_release released;
    Large<float> sums(count, 0);
    for (py::ssize_t side = 0; side < size; ++side) sums[edge[side]] += float(share[side / 3]);
    for (Index at = 0; at < count; ++at) is_lone[at] = sums[at] < least;
  }
  return found;
}

// For each hinge, its length times the sine of the angle between its faces' normals, which is
// positive where the second face's winding makes it convex.
Array<double> hinge_bends(Array<double> vertices, Array<Index> faces, Array<Index> first,
                          Array<Index> second) {
  const Triangles mesh(vertices, faces);
  const py::ssize_t size = first.size();
  require(second.size() == size, "bad shapes");
  require_below(first, faces.size());
  require_below(second, faces.size());
  Array<double> bends(size);
  double* bend = bends.mutable_data();
  const Index* corner = faces.data();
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
