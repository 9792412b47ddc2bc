// Closest points on triangles, and what passes through them, by a hierarchy of boxes around their
// corners and normals.
#pragma once

#include <cmath>
#include <vector>

#include "vector.hpp"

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
  TriangleTree(Array<double> vertices, Array<Index> faces, Array<double> normals) {
    const Index count = static_cast<Index>(faces.size() / 3);
    require(count > 0, "no triangles");
    require_below(faces, vertices.size() / 3);
    const Vector* vertex = rows_of<Vector>(vertices, vertices.size() / 3);
    const Vector* normal = rows_of<Vector>(normals, count);
    const Index* corner = faces.data();
    py::gil_scoped_release released;
    std::vector<Centre> centres(count);
    for (Index face = 0; face < count; ++face) {
      const Index* own = corner + 3 * std::size_t(face);
      centres[face] = {vertex[own[0]] + vertex[own[1]] + vertex[own[2]], face};
      require(std::isfinite(dot(centres[face].sum, centres[face].sum)), "corners must be finite");
    }
    triangles_.reserve(count);
    nodes_.reserve(count);
    build(centres.data(), count, [&](Index face) {
      const Index* own = corner + 3 * std::size_t(face);
      return Triangle{vertex[own[0]], vertex[own[1]], vertex[own[2]], normal[face], face};
    });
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
      for (py::ssize_t i = 0; i < count; ++i) {
        Search search{point[i], normal[i], turn * turn};
        visit(0, search);
        face[i] = search.face, weight[i] = search.weights;
      }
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
      for (py::ssize_t i = 0; i < count; ++i) is_blocked[i] = blocks(0, start[i], end[i]);
    }
    return found;
  }

  // (p, 2) the pairs of faces that pass through each other.
  Array<Index> crossings() const {
    std::vector<Index> pairs;
    {
      py::gil_scoped_release released;
      collide(0, 0, pairs);
    }
    Array<Index> found({py::ssize_t(pairs.size() / 2), py::ssize_t{2}});
    std::copy(pairs.begin(), pairs.end(), found.mutable_data());
    return found;
  }

 private:
  static constexpr Index kLeaf = 4;

  struct Box {
    Vector low{kFar, kFar, kFar}, high{-kFar, -kFar, -kFar};

    void add(Vector v) {
      low = {std::min(low.x, v.x), std::min(low.y, v.y), std::min(low.z, v.z)};
      high = {std::max(high.x, v.x), std::max(high.y, v.y), std::max(high.z, v.z)};
    }
    void add(const Box& other) { add(other.low), add(other.high); }
    bool meets(const Box& other) const {
      return (low.x <= other.high.x) & (low.y <= other.high.y) & (low.z <= other.high.z) &
             (other.low.x <= high.x) & (other.low.y <= high.y) & (other.low.z <= high.z);
    }
    // The segment middle +- half, by the six axes that could separate them.
    bool meets(Vector middle, Vector half) const {
      const Vector size = (high - low) * 0.5000001, apart = middle - (low + high) * 0.5;
      const Vector span{std::abs(half.x), std::abs(half.y), std::abs(half.z)};
      if (std::abs(apart.x) > size.x + span.x || std::abs(apart.y) > size.y + span.y ||
          std::abs(apart.z) > size.z + span.z)
        return false;
      const Vector across = cross(apart, half);
      return std::abs(across.x) <= size.y * span.z + size.z * span.y &&
             std::abs(across.y) <= size.x * span.z + size.z * span.x &&
             std::abs(across.z) <= size.x * span.y + size.y * span.x;
    }
    double squared_gap(Vector v) const {
      const Vector gap = v - Vector{std::min(std::max(v.x, low.x), high.x),
                                    std::min(std::max(v.y, low.y), high.y),
                                    std::min(std::max(v.z, low.z), high.z)};
      return dot(gap, gap);
    }
  };
  struct Centre {
    Vector sum;
    Index face;
  };
  struct Triangle {
    Vector a, b, c, normal;
    Index face;
  };
  struct Node {
    Box corners, normals;
    Index first = 0, count = 0;  // a leaf's triangles
    Index second_child = 0;      // the first child is the next node
  };
  struct Search {
    Vector point, normal;
    double turn_squared, cost = kFar;
    Index face = 0;
    Vector weights{1, 0, 0};
  };

  template <typename Make>
  Index build(Centre* centres, Index count, const Make& triangle_of) {
    const Index own = static_cast<Index>(nodes_.size());
    nodes_.emplace_back();
    Node node;
    if (count <= kLeaf) {
      node.first = static_cast<Index>(triangles_.size()), node.count = count;
      for (Index i = 0; i < count; ++i) {
        const Triangle& each = triangles_.emplace_back(triangle_of(centres[i].face));
        for (Vector corner : {each.a, each.b, each.c}) node.corners.add(corner);
        node.normals.add(each.normal);
      }
    } else {
      Box box;
      for (Index i = 0; i < count; ++i) box.add(centres[i].sum);
      const Vector size = box.high - box.low;
      const int axis = size.x > std::max(size.y, size.z) ? 0 : size.y > size.z ? 1 : 2;
      const Index half = count / 2;
      std::nth_element(centres, centres + half, centres + count,
                       [=](const Centre& a, const Centre& b) { return a.sum[axis] < b.sum[axis]; });
      build(centres, half, triangle_of);
      node.second_child = build(centres + half, count - half, triangle_of);
      for (Index child : {own + 1, node.second_child})
        node.corners.add(nodes_[child].corners), node.normals.add(nodes_[child].normals);
    }
    nodes_[own] = node;
    return own;
  }

  bool blocks(Index own, Vector start, Vector end) const {
    const Node& node = nodes_[own];
    if (!node.corners.meets((start + end) * 0.5, (end - start) * 0.5)) return false;
    if (!node.count) return blocks(own + 1, start, end) || blocks(node.second_child, start, end);
    for (Index at = node.first; at < node.first + node.count; ++at)
      if (pierces(start, end, triangles_[at].a, triangles_[at].b, triangles_[at].c)) return true;
    return false;
  }

  static Box box_of(const Triangle& each) {
    Box box;
    box.add(each.a), box.add(each.b), box.add(each.c);
    return box;
  }

  static bool has_side_through(const Triangle& one, const Triangle& other) {
    const Vector normal = cross(other.b - other.a, other.c - other.a);
    const double a = dot(one.a - other.a, normal), b = dot(one.b - other.a, normal),
                 c = dot(one.c - other.a, normal);
    return (a * b < 0 && pierces(one.a, one.b, other.a, other.b, other.c)) ||
           (b * c < 0 && pierces(one.b, one.c, other.a, other.b, other.c)) ||
           (c * a < 0 && pierces(one.c, one.a, other.a, other.b, other.c));
  }

  void collide(Index first, Index second, std::vector<Index>& pairs) const {
    const Node &one = nodes_[first], &other = nodes_[second];
    if (!one.corners.meets(other.corners)) return;
    if (one.count && other.count) {
      for (Index i = one.first; i < one.first + one.count; ++i) {
        const Triangle& own = triangles_[i];
        const Box box = box_of(own);
        if (!box.meets(other.corners)) continue;
        for (Index j = first == second ? i + 1 : other.first; j < other.first + other.count; ++j) {
          const Triangle& each = triangles_[j];
          if (box.meets(box_of(each)) &&
              (has_side_through(own, each) || has_side_through(each, own)))
            pairs.push_back(own.face), pairs.push_back(each.face);
        }
      }
    } else if (first == second) {
      collide(first + 1, first + 1, pairs), collide(first + 1, one.second_child, pairs);
      collide(one.second_child, one.second_child, pairs);
    } else if (one.count) {
      collide(second, first, pairs);
    } else {
      collide(second, first + 1, pairs), collide(second, one.second_child, pairs);
    }
  }

  double least_cost(Index node, const Search& search) const {
    return nodes_[node].corners.squared_gap(search.point) +
           search.turn_squared * nodes_[node].normals.squared_gap(search.normal);
  }

  void visit(Index own, Search& search) const {
    const Node& node = nodes_[own];
    for (Index at = node.first; at < node.first + node.count; ++at) {
      const Triangle& each = triangles_[at];
      const Vector turned = each.normal - search.normal;
      const double turn_cost = search.turn_squared * dot(turned, turned);
      if (turn_cost >= search.cost) continue;
      const Vector weights = closest_weights(search.point, each.a, each.b, each.c);
      const Vector gap = each.a * weights.x + each.b * weights.y + each.c * weights.z - search.point;
      if (const double cost = dot(gap, gap) + turn_cost; cost < search.cost)
        search.cost = cost, search.face = each.face, search.weights = weights;
    }
    if (node.count) return;
    Index nearer = own + 1, farther = node.second_child;
    double nearer_cost = least_cost(nearer, search), farther_cost = least_cost(farther, search);
    if (farther_cost < nearer_cost) std::swap(nearer, farther), std::swap(nearer_cost, farther_cost);
    if (nearer_cost < search.cost) visit(nearer, search);
    if (farther_cost < search.cost) visit(farther, search);
  }

  std::vector<Triangle> triangles_;
  std::vector<Node> nodes_;
};
