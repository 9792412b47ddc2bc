// The closest of a set of points, among those that face the same way.
#pragma once

#include "box_tree.hpp"

class OrientedPoints {
 public:
  template <typename Real>
  OrientedPoints(Array<Real> points, Array<Real> normals) {
    const py::ssize_t count = points.size() / 3;
    require(count > 0 && count < std::numeric_limits<Index>::max(), "bad count");
    require(points.size() == 3 * count && normals.size() == 3 * count, "bad shapes");
    const Real *point = points.data(), *normal = normals.data();
    py::gil_scoped_release released;
    const auto row = [](const Real* rows, Wide i) {
      return Vector{rows[3 * i], rows[3 * i + 1], rows[3 * i + 2]};
    };
    const auto corners_of = [&](Index i) {
      const Vector own = row(point, i);
      return BoxTree::Corners{own, own, own};
    };
    tree_ = BoxTree(Index(count), corners_of, [&](Index i) { return row(normal, i); });
    points_.reserve(count);
    for (const Index i : tree_.items) points_.push_back(row(point, i));
  }

  py::ssize_t size() const { return count_of(points_); }

  // One in which neighbours in space are near each other.
  Array<Index> order() const { return Array<Index>(size(), tree_.items.data()); }

  // The point that minimises distance^2 + turn^2 |normal - its own|^2.
  VECTORISED Index closest_to(const Vector& point, const Vector& normal, double turn) const {
    return tree_.items[tree_.closest(point, normal, turn, [&](Index slot) {
      return dot(points_[slot] - point, points_[slot] - point);
    })];
  }

  Array<Wide> closest(Array<double> points, Array<double> normals, double turn) const {
    const py::ssize_t count = points.size() / 3;
    const Vector *point = rows_of<Vector>(points, count), *normal = rows_of<Vector>(normals, count);
    Array<Wide> result(count);
    Wide* found = result.mutable_data();
    {
      py::gil_scoped_release released;
      for (py::ssize_t i = 0; i < count; ++i) found[i] = closest_to(point[i], normal[i], turn);
    }
    return result;
  }

 private:
  BoxTree tree_;
  Large<Vector> points_;  // by slot
};
