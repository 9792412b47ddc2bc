// Closest points on triangles, and what passes through them.
#pragma once

#include <cmath>
#include <vector>

#include "box_tree.hpp"

// Barycentric weights of the point of triangle abc nearest to p. Corners may coincide.
inline Vector closest_weights(Vector p, Vector a, Vector b, Vector c) {
  const Vector normal = cross(b - a, c - a);
  const double area = dot(normal, normal);
  const Vector inside{dot(cross(b - p, c - p), normal), dot(cross(c - p, a - p), normal),
                      dot(cross(a - p, b - p), normal)};
  const double total = inside.x + inside.y + inside.z;
  if (total > 0 && inside.x >= 0 && inside.y >= 0 && inside.z >= 0) return inside * (1 / total);
  Vector best{1, 0, 0};
  double least = dot(p - a, p - a);
  const auto try_side = [&](double opposite, Vector from, Vector to, Vector first, Vector last) {
    const Vector side = to - from;
    const double length = dot(side, side);
    if ((area > 0 && opposite > 0) || !(length > 0)) return;
    const double along = std::clamp(dot(p - from, side) / length, 0., 1.);
    const Vector gap = from + side * along - p;
    if (dot(gap, gap) < least) least = dot(gap, gap), best = first * (1 - along) + last * along;
  };
  try_side(inside.z, a, b, {1, 0, 0}, {0, 1, 0});
  try_side(inside.x, b, c, {0, 1, 0}, {0, 0, 1});
  try_side(inside.y, c, a, {0, 0, 1}, {1, 0, 0});
  return best;
}

// Whether the segment from p to q passes through triangle abc. Touching, or lying in it, is not.
inline bool pierces(Vector p, Vector q, Vector a, Vector b, Vector c) {
  constexpr double kFlat = 1e-9;  // of the segment's length
  const Vector normal = cross(b - a, c - a), along = q - p;
  const double before = dot(p - a, normal), after = dot(q - a, normal);
  const double least = kFlat * kFlat * dot(normal, normal) * dot(along, along);
  if (before * after >= 0 || std::min(before * before, after * after) <= least) return false;
  const double x = dot(along, cross(a - p, b - p)), y = dot(along, cross(b - p, c - p)),
               z = dot(along, cross(c - p, a - p));
  return (x > 0 && y > 0 && z > 0) || (x < 0 && y < 0 && z < 0);
}

class TriangleTree {
 public:
  // A face's normal is the one that its winding gives, times `facing`.
  // The vertices are not copied, so they must stay as they are.
  TriangleTree(Array<double> vertices, Array<Index> faces, double facing) : held_(vertices) {
    const Index count = static_cast<Index>(faces.size() / 3);
    require(count > 0, "no triangles");
    require_below(faces, vertices.size() / 3);
    const Vector* vertex = vertices_ = rows_of<Vector>(vertices, vertices.size() / 3);
    const auto* given = reinterpret_cast<const std::array<Index, 3>*>(faces.data());
    py::gil_scoped_release released;
    const auto corners_of = [&](Index face) {
      return BoxTree::Corners{vertex[given[face][0]], vertex[given[face][1]], vertex[given[face][2]]};
    };
    tree_ = BoxTree(count, corners_of, [&](Index face) {
      const auto [a, b, c] = corners_of(face);
      return unit(cross(b - a, c - a)) * facing;
    });
    faces_.reserve(count);
    for (const Index face : tree_.items) faces_.push_back(given[face]);
  }

  // For each point, the face and weights that minimise distance^2 + turn^2 |normal - face's|^2.
  py::tuple closest(Array<double> points, Array<double> normals, double turn) const {
    const py::ssize_t count = points.size() / 3;
    const Vector *point = rows_of<Vector>(points, count), *normal = rows_of<Vector>(normals, count);
    Array<Index> faces(count);
    Array<double> weights({count, py::ssize_t{3}});
    Index* face = faces.mutable_data();
    Vector* weight = rows_of<Vector>(weights);
    {
      py::gil_scoped_release released;
      for (py::ssize_t i = 0; i < count; ++i) face[i] = face_at(point[i], normal[i], turn, weight[i]);
    }
    return py::make_tuple(faces, weights);
  }

  // Whether each segment passes through any triangle.
  Array<bool> blocked(Array<double> starts, Array<double> ends) const {
    const py::ssize_t count = starts.size() / 3;
    const Vector *start = rows_of<Vector>(starts, count), *end = rows_of<Vector>(ends, count);
    Array<bool> found(count);
    bool* is_blocked = found.mutable_data();
    {
      py::gil_scoped_release released;
      for (py::ssize_t i = 0; i < count; ++i)
        is_blocked[i] = tree_.any_along(start[i], end[i], [&](Index slot) {
          const auto [a, b, c] = corners(slot);
          return pierces(start[i], end[i], a, b, c);
        });
    }
    return found;
  }

  // (p, 2) the pairs of faces that pass through each other.
  Array<Index> crossings() const {
    std::vector<Index> pairs;
    {
      py::gil_scoped_release released;
      tree_.each_pair([&](Index one, Index other) {
        int shared = 0;
        for (const Index own : faces_[one])
          shared += (own == faces_[other][0]) | (own == faces_[other][1]) | (own == faces_[other][2]);
        if (shared < 2 && (has_side_through(one, other) || has_side_through(other, one)))
          pairs.push_back(tree_.items[one]), pairs.push_back(tree_.items[other]);
      });
    }
    Array<Index> found({py::ssize_t(pairs.size() / 2), py::ssize_t{2}});
    std::copy(pairs.begin(), pairs.end(), found.mutable_data());
    return found;
  }

 private:
  INLINE BoxTree::Corners corners(Index slot) const {
    return {vertices_[faces_[slot][0]], vertices_[faces_[slot][1]], vertices_[faces_[slot][2]]};
  }

  VECTORISED Index face_at(const Vector& point, const Vector& normal, double turn,
                           Vector& weights) const {
    const Index slot = tree_.closest(point, normal, turn, [&](Index each) {
      const auto [a, b, c] = corners(each);
      const Vector own = closest_weights(point, a, b, c);
      const Vector gap = a * own.x + b * own.y + c * own.z - point;
      return dot(gap, gap);
    });
    const auto [a, b, c] = corners(slot);
    weights = closest_weights(point, a, b, c);
    return tree_.items[slot];
  }

  // A side that ends at a corner of both only touches.
  bool has_side_through(Index one, Index other) const {
    const BoxTree::Corners own = corners(one);
    const auto [a, b, c] = corners(other);
    const Vector normal = cross(b - a, c - a);
    double heights[3];
    for (int i = 0; i < 3; ++i) {
      const Index vertex = faces_[one][i];
      const bool apart = (vertex != faces_[other][1]) & (vertex != faces_[other][2]);
      heights[i] = dot(own[i] - a, normal) * apart;
    }
    for (int i = 0; i < 3; ++i)
      if (heights[i] * heights[(i + 1) % 3] < 0 && pierces(own[i], own[(i + 1) % 3], a, b, c))
        return true;
    return false;
  }

  BoxTree tree_;
  py::object held_;
  const Vector* vertices_;
  Large<std::array<Index, 3>> faces_;  // by slot
};
