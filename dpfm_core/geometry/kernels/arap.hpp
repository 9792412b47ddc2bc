// The two halves of an as-rigid-as-possible step on a weighted graph. See ../arap.py.
#pragma once

#include <vector>

#include "graph.hpp"
#include "lanes.hpp"
#include "vector.hpp"

// For each node, the sum over its edges of weight * (moved edge) (rest edge)^T.
Array<double> edge_covariances(Array<Index> indptr, Array<Index> indices, Array<double> weights,
                               Array<double> rest_points, Array<double> moved_points) {
  const Graph graph(indptr, indices);
  const EachOrAll<double> weight(weights, indices.size());
  const Vector* rest = rows_of<Vector>(rest_points, graph.size);
  const Vector* moved = rows_of<Vector>(moved_points, graph.size);
  Array<double> covariances({py::ssize_t{graph.size}, py::ssize_t{3}, py::ssize_t{3}});
  Matrix* covariance = rows_of<Matrix>(covariances);
  {
    py::gil_scoped_release released;
    for (Index i = 0; i < graph.size; ++i) {
      Matrix sum;
      for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at) {
        const Index j = graph.next[at];
        const Vector before = (rest[j] - rest[i]) * weight[at], after = moved[j] - moved[i];
        sum.x += before * after.x, sum.y += before * after.y, sum.z += before * after.z;
      }
      covariance[i] = sum;
    }
  }
  return covariances;
}

// The quadrics and forces that hold points to planes. See `Pulls.to_planes`.
py::tuple plane_pulls(Array<double> goals, Array<double> normals, Array<double> weights, double grip) {
  const py::ssize_t count = weights.size();
  const Vector *goal = rows_of<Vector>(goals, count), *normal = rows_of<Vector>(normals, count);
  const double* weight = weights.data();
  Array<double> quadrics({count, py::ssize_t{3}, py::ssize_t{3}}), forces({count, py::ssize_t{3}});
  Matrix* quadric = rows_of<Matrix>(quadrics);
  Vector* force = rows_of<Vector>(forces);
  {
    py::gil_scoped_release released;
    for (py::ssize_t i = 0; i < count; ++i) {
      const Vector n = normal[i], across = n * weight[i];
      const double along = grip * weight[i];
      Matrix own{across * n.x, across * n.y, across * n.z};
      own.x.x += along, own.y.y += along, own.z.z += along;
      quadric[i] = own, force[i] = across * dot(n, goal[i]) + goal[i] * along;
    }
  }
  return py::make_tuple(quadrics, forces);
}

using Triple = Lanes<double, 4>;  // a vector in one register; its last lane is 0

INLINE void set(Triple& triple, const Vector& v) { triple = Triple{{v.x, v.y, v.z, 0}}; }

INLINE double total(const Triple& triple) { return triple.lane[0] + triple.lane[1] + triple.lane[2]; }

// Laplacian + quadrics, read from where they are. `ease` applies the inverse of a diagonal block.
struct PlainSystem {
  INLINE Matrix diagonal(std::size_t i) const {
    Matrix m = quadric[i];
    for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at)
      m.x.x += weight[at], m.y.y += weight[at], m.z.z += weight[at];
    return m;
  }

  static INLINE Matrix inverse(const Matrix& m) {
    const double determinant = dot(m.x, cross(m.y, m.z));
    const double scale = determinant > 0 ? 1 / determinant : 0;
    return {cross(m.y, m.z) * scale, cross(m.z, m.x) * scale, cross(m.x, m.y) * scale};
  }

  INLINE void ease(std::size_t i, const Triple& v, Triple& eased) const {
    set(eased, inverse(diagonal(i)) * Vector{v.lane[0], v.lane[1], v.lane[2]});
  }

  INLINE void multiply(const Triple* values, std::size_t i, Triple& sum) const {
    const Triple& v = values[i];
    set(sum, diagonal(i) * Vector{v.lane[0], v.lane[1], v.lane[2]});
    for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at)
      sum.add(values[graph.next[at]], -weight[at]);
  }

  Graph graph;
  EachOrAll<double> weight;
  const Matrix* quadric;
};

// The same, laid out so that a product with it takes no branch that is hard to foresee. That takes
// 300 bytes a node, which pays only while they stay in the cache.
constexpr Index kMostTabled = 100'000;

class TabledSystem {
 public:
  explicit TabledSystem(const PlainSystem& plain)
      : diagonal_(plain.graph.size), inverse_(plain.graph.size) {
    const Graph& graph = plain.graph;
    links_.reserve(graph.size + graph.size / 8), start_.reserve(graph.size + 1);
    for (Index i = 0; i < graph.size; ++i) {
      start_.push_back(Index(links_.size()));
      for (Index at = graph.start[i], lane = 0; at < graph.start[i + 1]; ++at, ++lane %= kLanes) {
        if (!lane) std::fill_n(links_.emplace_back().next, kLanes, i);
        links_.back().next[lane] = graph.next[at], links_.back().weight[lane] = plain.weight[at];
      }
      const Matrix m = plain.diagonal(i);
      diagonal_[i].hold(m), inverse_[i].hold(PlainSystem::inverse(m));
    }
    start_.push_back(Index(links_.size()));
  }

  INLINE void ease(std::size_t i, const Triple& v, Triple& eased) const {
    inverse_[i].add_product(v, eased);
  }

  INLINE void multiply(const Triple* values, std::size_t i, Triple& sum) const {
    Triple even, odd;
    for (Index at = start_[i]; at < start_[i + 1]; ++at) {
      const Links& own = links_[at];
      for (int lane = 0; lane < kLanes; lane += 2) {
        even.add(values[own.next[lane]], own.weight[lane]);
        odd.add(values[own.next[lane + 1]], own.weight[lane + 1]);
      }
    }
    diagonal_[i].add_product(values[i], sum), sum.add(even, -1), sum.add(odd, -1);
  }

 private:
  struct Symmetric {
    Triple rows[3];

    void hold(const Matrix& m) { set(rows[0], m.x), set(rows[1], m.y), set(rows[2], m.z); }
    INLINE void add_product(const Triple& v, Triple& sum) const {
      for (int i = 0; i < 3; ++i) sum.add(rows[i], v.lane[i]);
    }
  };
  struct Links {  // filled up with links of no weight
    Index next[kLanes];
    double weight[kLanes];
  };

  Large<Symmetric> diagonal_, inverse_;
  Large<Links> links_;
  Large<Index> start_;
};

// `residual` comes in as the right-hand side.
template <typename System>
FUSED void conjugate_gradients(const System& system, std::size_t size, Triple* x, Triple* residual,
                               int iterations) {
  Large<Triple> directions(size), images(size);
  Triple *direction = directions.data(), *image = images.data(), products;
  for (std::size_t i = 0; i < size; ++i) {
    Triple start;
    system.multiply(x, i, start), residual[i].add(start, -1);
    system.ease(i, residual[i], direction[i]), products.add(residual[i], direction[i]);
  }
  double progress = total(products);
  for (int iteration = 0; iteration < iterations; ++iteration) {
    Triple curvatures, progresses;
    for (std::size_t i = 0; i < size; ++i) {
      Triple own;
      system.multiply(direction, i, own), curvatures.add(direction[i], own), image[i] = own;
    }
    if (!(total(curvatures) > 1e-28)) break;  // solved, to the rounding of about unit size
    const double step = progress / total(curvatures);
    for (std::size_t i = 0; i < size; ++i) {
      Triple left = residual[i], eased;
      left.add(image[i], -step), system.ease(i, left, eased);
      progresses.add(left, eased), residual[i] = left, image[i] = eased;
    }
    const double carried = total(progresses) / progress;
    for (std::size_t i = 0; i < size; ++i)
      x[i].add(direction[i], step), image[i].add(direction[i], carried);
    std::swap(direction, image), progress = total(progresses);
  }
}

// Solves (Laplacian + quadrics) x = pulls + the divergence of the transformed rest edges, from
// `start`. The quadrics change at every step, so a factor would not pay.
Array<double> arap_positions(Array<Index> indptr, Array<Index> indices, Array<double> weights,
                             Array<double> rest_points, Array<double> transforms,
                             Array<double> quadrics, Array<double> pulls, Array<double> start,
                             int iterations) {
  const Graph graph(indptr, indices);
  const Index size = graph.size;
  const EachOrAll<double> weight(weights, indices.size());
  const Vector *rest = rows_of<Vector>(rest_points, size), *pull = rows_of<Vector>(pulls, size);
  const Vector* first = rows_of<Vector>(start, size);
  const EachOrAll<Matrix> transform(transforms, size);
  const Matrix* quadric = rows_of<Matrix>(quadrics, size);
  Array<double> result({py::ssize_t{size}, py::ssize_t{3}});
  Vector* found = rows_of<Vector>(result);
  {
    py::gil_scoped_release released;
    Large<Triple> x(size), right(size);
    for (Index i = 0; i < size; ++i) {
      Vector sum = pull[i], edges;
      for (Index at = graph.start[i]; at < graph.start[i + 1]; ++at) {
        const Vector edge = (rest[i] - rest[graph.next[at]]) * (weight[at] / 2);
        sum += transform[graph.next[at]] * edge, edges += edge;
      }
      set(right[i], sum + transform[i] * edges), set(x[i], first[i]);
    }
    const PlainSystem system{graph, weight, quadric};
    if (size > kMostTabled) conjugate_gradients(system, size, x.data(), right.data(), iterations);
    else conjugate_gradients(TabledSystem(system), size, x.data(), right.data(), iterations);
    for (Index i = 0; i < size; ++i) found[i] = {x[i].lane[0], x[i].lane[1], x[i].lane[2]};
  }
  return result;
}
