// Nearest neighbours in up to six dimensions, such as a position and a normal: a k-d tree whose
// nodes keep their bounding boxes, which prunes well for queries that lie off the surface.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "arrays.hpp"

class PointTree {
 public:
  explicit PointTree(Array<double> points) : width_(width_of(points)) {
    const py::ssize_t size = points.shape(0);
    require(size > 0 && size < std::numeric_limits<Index>::max(), "bad count");
    py::gil_scoped_release released;
    entries_.reserve(size);
    for (Index i = 0; i < size; ++i) entries_.push_back({padded(points.data() + i * width_), i});
    std::size_t leaves = 1;
    while (leaves * kLeaf < entries_.size()) leaves *= 2;
    boxes_.resize(2 * leaves);
    build(1, 0, size);
  }

  // Distances and points, each (queries, count), nearest first. Those not within `reach` are
  // infinitely far, and -1.
  py::tuple nearest(Array<double> queries, Index count, double reach) const {
    require(width_of(queries) == width_ && count > 0, "bad shapes");
    const py::ssize_t size = queries.shape(0);
    Array<double> distances({size, py::ssize_t{count}});
    Array<Wide> points({size, py::ssize_t{count}});
    Best best{distances.mutable_data(), points.mutable_data(), count - 1};
    {
      py::gil_scoped_release released;
      for (py::ssize_t i = 0; i < size; ++i, best.squares += count, best.points += count) {
        std::fill_n(best.squares, count, reach * reach), std::fill_n(best.points, count, -1);
        search(1, 0, count_of(entries_), padded(queries.data() + i * width_), best);
        for (Index j = 0; j < count; ++j)
          best.squares[j] = best.points[j] < 0 ? kFar : std::sqrt(best.squares[j]);
      }
    }
    return py::make_tuple(distances, points);
  }

 private:
  static constexpr int kAxes = 6, kLeaf = 16, kProbes = 16;
  using Point = std::array<double, kAxes>;
  struct Entry {
    Point point;
    Index number;
  };
  struct Box {
    Point low, high;

    void include(const Box& other) {
      for (int a = 0; a < kAxes; ++a)
        low[a] = std::min(low[a], other.low[a]), high[a] = std::max(high[a], other.high[a]);
    }
  };
  struct Best {
    double* squares;
    Wide* points;
    Index last;
  };

  static py::ssize_t width_of(const Array<double>& points) {
    require(points.ndim() == 2 && points.shape(1) <= kAxes, "need at most six coordinates");
    return points.shape(1);
  }

  Point padded(const double* row) const {
    Point point = {};
    std::copy_n(row, width_, point.begin());
    require(std::isfinite(squared(point)), "points must be finite");
    return point;
  }

  static double squared(const Point& p) {
    return (p[0] * p[0] + p[2] * p[2] + p[4] * p[4]) + (p[1] * p[1] + p[3] * p[3] + p[5] * p[5]);
  }

  static double squared_gap(const Box& box, const Point& query) {
    Point gap;
    for (int a = 0; a < kAxes; ++a) {
      const double above = query[a] > box.low[a] ? query[a] : box.low[a];
      gap[a] = query[a] - (above < box.high[a] ? above : box.high[a]);
    }
    return squared(gap);
  }

  // Node i has the children 2 i and 2 i + 1, which halve its entries.
  void build(std::size_t node, py::ssize_t first, py::ssize_t end) {
    const bool is_leaf = end - first <= kLeaf;
    Box box{entries_[first].point, entries_[first].point};
    for (py::ssize_t at = first; at < end; at += is_leaf ? 1 : (end - first) / kProbes)
      box.include({entries_[at].point, entries_[at].point});
    if (!is_leaf) {
      int axis = 0;
      for (int a = 1; a < kAxes; ++a)
        if (box.high[a] - box.low[a] > box.high[axis] - box.low[axis]) axis = a;
      const py::ssize_t middle = (first + end) / 2;
      std::nth_element(entries_.begin() + first, entries_.begin() + middle, entries_.begin() + end,
                       [=](const Entry& a, const Entry& b) { return a.point[axis] < b.point[axis]; });
      build(2 * node, first, middle), build(2 * node + 1, middle, end);
      box.include(boxes_[2 * node]), box.include(boxes_[2 * node + 1]);
    }
    boxes_[node] = box;
  }

  void search(std::size_t node, py::ssize_t first, py::ssize_t end, const Point& query,
              const Best& best) const {
    if (end - first <= kLeaf) {
      for (py::ssize_t at = first; at < end; ++at) {
        Point gap;
        for (int a = 0; a < kAxes; ++a) gap[a] = query[a] - entries_[at].point[a];
        const double square = squared(gap);
        if (!(square < best.squares[best.last])) continue;
        Index slot = best.last;
        for (; slot > 0 && square < best.squares[slot - 1]; --slot)
          best.squares[slot] = best.squares[slot - 1], best.points[slot] = best.points[slot - 1];
        best.squares[slot] = square, best.points[slot] = entries_[at].number;
      }
      return;
    }
    const py::ssize_t bounds[] = {first, (first + end) / 2, end};
    const double gaps[] = {squared_gap(boxes_[2 * node], query),
                           squared_gap(boxes_[2 * node + 1], query)};
    const int nearer = gaps[1] < gaps[0];
    for (const int child : {nearer, 1 - nearer}) {
      if (gaps[child] < best.squares[best.last])
        search(2 * node + child, bounds[child], bounds[child + 1], query, best);
    }
  }

  py::ssize_t width_;
  Large<Entry> entries_;
  Large<Box> boxes_;
};
