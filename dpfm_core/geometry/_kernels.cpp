// The loops that NumPy cannot vectorise. Each checks its indices and releases the GIL.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <numeric>
#include <queue>
#include <utility>
#include <vector>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default"), optimize("O3")))
#else
#define VECTORISED
#endif

namespace py = pybind11;
template <typename T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Index = std::int32_t;
constexpr float kFar = std::numeric_limits<float>::infinity();

namespace {

void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

template <typename T>
void require_below(const Array<T>& indices, py::ssize_t limit) {
  const T* first = indices.data();
  require(std::all_of(first, first + indices.size(), [&](T i) { return i >= 0 && i < limit; }),
          "index out of range");
}

// A symmetric graph in CSR form.
struct Graph {
  Graph(const Array<Index>& indptr, const Array<Index>& indices)
      : size(static_cast<Index>(indptr.size()) - 1), start(indptr.data()), next(indices.data()) {
    require(size > 0 && start[0] == 0 && start[size] == indices.size() &&
                std::is_sorted(start, start + size + 1),
            "not a CSR graph");
    require_below(indices, size);
  }
  Index size;
  const Index *start, *next;
};

void require_lengths(const Array<float>& lengths, py::ssize_t count) {
  const float* first = lengths.data();
  require(lengths.size() == count &&
              std::all_of(first, first + count, [](float length) { return length >= 0; }),
          "need one non-negative length an edge");
}

using Reached = std::pair<float, Index>;
using Frontier = std::priority_queue<Reached, std::vector<Reached>, std::greater<Reached>>;

// Dijkstra's search, which goes no further where `distance` is already smaller.
template <typename Visit>
void lower_distances(const Graph& graph, const float* lengths, Index source, float* distance,
                     Frontier& frontier, Visit visit) {
  distance[source] = 0;
  frontier.push({0.f, source});
  while (!frontier.empty()) {
    const auto [reached, vertex] = frontier.top();
    frontier.pop();
    if (reached > distance[vertex]) continue;
    visit(vertex);
    for (Index edge = graph.start[vertex]; edge < graph.start[vertex + 1]; ++edge) {
      const float further = reached + lengths[edge];
      if (further < distance[graph.next[edge]]) {
        distance[graph.next[edge]] = further;
        frontier.push({further, graph.next[edge]});
      }
    }
  }
}

py::tuple farthest_points(Array<Index> indptr, Array<Index> indices, Array<float> lengths,
                          Index count, Index first) {
  const Graph graph(indptr, indices);
  require_lengths(lengths, indices.size());
  require(count > 0 && count <= graph.size && first >= 0 && first < graph.size, "bad count");
  Array<Index> samples(count), cells(graph.size);
  Index *sample = samples.mutable_data(), *cell = cells.mutable_data();
  {
    py::gil_scoped_release released;
    constexpr Index kBlock = 64;  // the farthest vertex is tracked a block at a time
    const Index blocks = (graph.size + kBlock - 1) / kBlock;
    std::vector<float> distance(graph.size, kFar), largest(blocks, kFar);
    std::vector<char> stale(blocks, 0);
    std::fill(cell, cell + graph.size, 0);
    Frontier frontier;
    const auto farthest_in = [&](Index block) {
      return std::max_element(distance.begin() + block * kBlock,
                              distance.begin() + std::min(graph.size, (block + 1) * kBlock));
    };
    for (Index number = 0, vertex = first; number < count; ++number) {
      sample[number] = vertex;
      lower_distances(graph, lengths.data(), vertex, distance.data(), frontier, [&](Index seen) {
        cell[seen] = number;
        stale[seen / kBlock] = 1;
      });
      distance[vertex] = -1;  // never chosen again, even among edges of zero length
      for (Index block = 0; block < blocks; ++block) {
        if (stale[block]) largest[block] = *farthest_in(block), stale[block] = 0;
      }
      const auto block = std::max_element(largest.begin(), largest.end()) - largest.begin();
      vertex = static_cast<Index>(farthest_in(static_cast<Index>(block)) - distance.begin());
    }
  }
  return py::make_tuple(samples, cells);
}

VECTORISED bool relax(float* to, const float* from, float length, py::ssize_t count) {
  int changed = 0;
  for (py::ssize_t j = 0; j < count; ++j) {
    const float through = from[j] + length;
    changed |= through < to[j];
    to[j] = through < to[j] ? through : to[j];
  }
  return changed;
}

// (vertices, sources) shortest paths. All sources are relaxed together, in sweeps away from the
// first source and back, which is several times faster than one search each.
Array<float> distances_to(Array<Index> indptr, Array<Index> indices, Array<float> lengths,
                          Array<Index> sources) {
  const Graph graph(indptr, indices);
  require_lengths(lengths, indices.size());
  require_below(sources, graph.size);
  const py::ssize_t count = sources.size();
  require(count > 0, "need a source");
  Array<float> result({py::ssize_t{graph.size}, count});
  float* rows = result.mutable_data();
  {
    py::gil_scoped_release released;
    std::vector<float> first(graph.size, kFar);
    Frontier frontier;
    lower_distances(graph, lengths.data(), sources.data()[0], first.data(), frontier, [](Index) {});
    std::vector<Index> order(graph.size);
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(), [&](Index a, Index b) { return first[a] < first[b]; });
    std::fill(rows, rows + count * graph.size, kFar);
    std::vector<char> fresh(graph.size, 0);
    for (py::ssize_t j = 0; j < count; ++j) {
      rows[sources.data()[j] * count + j] = 0;
      fresh[sources.data()[j]] = 1;
    }
    while (std::count(fresh.begin(), fresh.end(), 1)) {
      std::reverse(order.begin(), order.end());
      for (const Index vertex : order) {
        if (!std::exchange(fresh[vertex], 0)) continue;
        for (Index edge = graph.start[vertex]; edge < graph.start[vertex + 1]; ++edge) {
          const Index next = graph.next[edge];
          fresh[next] |= relax(rows + next * count, rows + vertex * count, lengths.data()[edge], count);
        }
      }
    }
  }
  return result;
}

// The distinct unordered pairs among (a[i], b[i]) in sorted order, and which one each i is.
py::tuple unique_pairs(Array<Index> first, Array<Index> second, Index count) {
  const py::ssize_t size = first.size();
  require(second.size() == size && count >= 0 && size < std::numeric_limits<Index>::max(),
          "bad shapes");
  require_below(first, count);
  require_below(second, count);
  const Index *a = first.data(), *b = second.data();
  Array<std::int64_t> which(size);
  std::int64_t* number = which.mutable_data();
  std::vector<std::int64_t> pairs;
  {
    py::gil_scoped_release released;
    std::vector<Index> end(count + 1, 0);
    for (py::ssize_t i = 0; i < size; ++i) ++end[std::min(a[i], b[i]) + 1];
    std::partial_sum(end.begin(), end.end(), end.begin());
    std::vector<std::int64_t> sorted(size);  // the larger end, then the position
    for (py::ssize_t i = 0; i < size; ++i) {
      sorted[end[std::min(a[i], b[i])]++] = std::int64_t{std::max(a[i], b[i])} << 32 | i;
    }
    for (Index low = 0, at = 0; low < count; ++low) {
      std::sort(sorted.begin() + at, sorted.begin() + end[low]);
      for (std::int64_t last = -1; at < end[low]; ++at) {
        const std::int64_t high = sorted[at] >> 32;
        if (std::exchange(last, high) != high) pairs.push_back(low), pairs.push_back(high);
        number[sorted[at] & 0xffffffff] = static_cast<std::int64_t>(pairs.size() / 2) - 1;
      }
    }
  }
  const py::ssize_t found = static_cast<py::ssize_t>(pairs.size() / 2);
  return py::make_tuple(Array<std::int64_t>({found, py::ssize_t{2}}, pairs.data()), which);
}

// CSR form of an undirected graph, and the edge behind each entry.
py::tuple adjacency(Array<Index> edges, Index count) {
  require(edges.size() % 2 == 0 && count >= 0, "bad shapes");
  require_below(edges, count);
  const py::ssize_t size = edges.size();
  Array<Index> indptr(count + 1), indices(size), origins(size);
  const Index* ends = edges.data();
  Index *start = indptr.mutable_data(), *next = indices.mutable_data();
  Index* origin = origins.mutable_data();
  {
    py::gil_scoped_release released;
    std::fill(start, start + count + 1, 0);
    for (py::ssize_t i = 0; i < size; ++i) ++start[ends[i] + 1];
    std::partial_sum(start, start + count + 1, start);
    std::vector<Index> place(start, start + count);
    for (py::ssize_t i = 0; i < size; ++i) {
      const Index at = place[ends[i]]++;
      next[at] = ends[i ^ 1];
      origin[at] = static_cast<Index>(i / 2);
    }
  }
  return py::make_tuple(indptr, indices, origins);
}

// Union-find. Components are numbered in the order of their first node.
Array<Index> components(Array<Index> first, Array<Index> second, Index count) {
  require(first.size() == second.size() && count >= 0, "bad shapes");
  require_below(first, count);
  require_below(second, count);
  Array<Index> labels(count);
  Index* parent = labels.mutable_data();
  const py::ssize_t size = first.size();
  {
    py::gil_scoped_release released;
    std::iota(parent, parent + count, 0);
    const auto root = [&](Index node) {
      while (parent[node] != node) node = parent[node] = parent[parent[node]];
      return node;
    };
    for (py::ssize_t i = 0; i < size; ++i) {
      const Index a = root(first.data()[i]), b = root(second.data()[i]);
      parent[std::max(a, b)] = std::min(a, b);
    }
    for (Index node = 0, found = 0; node < count; ++node) {
      parent[node] = parent[node] == node ? found++ : parent[parent[node]];
    }
  }
  return labels;
}

// For each row of `ends`, a measure of the points that it names, with no arrays in between.
template <int kEnds, typename Measure>
Array<double> measure_rows(const Array<double>& points, const Array<std::int64_t>& ends,
                           py::ssize_t width, Measure measure) {
  require(points.size() % 3 == 0 && ends.size() % kEnds == 0, "bad shapes");
  require_below(ends, points.size() / 3);
  const py::ssize_t size = ends.size() / kEnds;
  Array<double> result({size, width});
  double* out = result.mutable_data();
  {
    py::gil_scoped_release released;
    for (py::ssize_t row = 0; row < size; ++row) {
      const std::int64_t* end = ends.data() + row * kEnds;
      double sides[kEnds - 1][3];
      for (int side = 1; side < kEnds; ++side) {
        for (int axis = 0; axis < 3; ++axis) {
          sides[side - 1][axis] = points.data()[3 * end[side] + axis] - points.data()[3 * end[0] + axis];
        }
      }
      measure(sides, out + row * width);
    }
  }
  return result;
}

Array<double> edge_lengths(Array<double> points, Array<std::int64_t> edges) {
  return measure_rows<2>(points, edges, 1, [](const auto& sides, double* out) {
    const double* v = sides[0];
    *out = std::sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]);
  });
}

Array<double> vector_areas(Array<double> points, Array<std::int64_t> faces) {
  return measure_rows<3>(points, faces, 3, [](const auto& sides, double* out) {
    for (int axis = 0; axis < 3; ++axis) {
      const int i = (axis + 1) % 3, j = (axis + 2) % 3;
      out[axis] = (sides[0][i] * sides[1][j] - sides[0][j] * sides[1][i]) / 2;
    }
  });
}

constexpr int kLanes = 8;

VECTORISED void substitute(const Graph& lower, const double* values, const double* diagonal,
                           double* x) {
  double own[kLanes];
  for (Index column = 0; column < lower.size; ++column) {
    std::copy_n(x + std::size_t(column) * kLanes, kLanes, own);
    for (Index at = lower.start[column]; at < lower.start[column + 1]; ++at) {
      double* row = x + std::size_t(lower.next[at]) * kLanes;
      const double value = values[at];
      for (int lane = 0; lane < kLanes; ++lane) row[lane] -= value * own[lane];
    }
    std::copy_n(own, kLanes, x + std::size_t(column) * kLanes);  // undo the unit diagonal's entry
  }
  for (Index column = lower.size - 1; column >= 0; --column) {
    double* result = x + std::size_t(column) * kLanes;
    for (int lane = 0; lane < kLanes; ++lane) own[lane] = result[lane] / diagonal[column];
    std::fill_n(result, kLanes, 0.);  // so that the unit diagonal's entry adds nothing
    for (Index at = lower.start[column]; at < lower.start[column + 1]; ++at) {
      const double* row = x + std::size_t(lower.next[at]) * kLanes;
      const double value = values[at];
      for (int lane = 0; lane < kLanes; ++lane) own[lane] -= value * row[lane];
    }
    std::copy_n(own, kLanes, result);
  }
}

// Solves L D L^T x = b for eight right-hand sides at once. SuperLU takes them one by one.
class BlockSolver {
 public:
  BlockSolver(Array<Index> indptr, Array<Index> indices, Array<double> values,
              Array<double> diagonal)
      : indptr_(indptr), indices_(indices), values_(values), diagonal_(diagonal),
        lower_(indptr_, indices_) {
    require(values.size() == indices.size() && diagonal.size() == lower_.size, "bad shapes");
  }

  Array<double> solve(Array<double> right) const {
    require(right.size() == py::ssize_t{lower_.size} * kLanes, "need (n, 8) right-hand sides");
    Array<double> result({py::ssize_t{lower_.size}, py::ssize_t{kLanes}}, right.data());
    double* x = result.mutable_data();
    {
      py::gil_scoped_release released;
      substitute(lower_, values_.data(), diagonal_.data(), x);
    }
    return result;
  }

 private:
  Array<Index> indptr_, indices_;
  Array<double> values_, diagonal_;
  Graph lower_;  // unit lower triangular, in CSC form
};

// Weights (1 - d / R)^2 over the nearest of a point's own cell and the cells beside it, where R is
// the distance of the first one left out, so that they change smoothly (Sumner et al. 2007).
py::tuple interpolation(Array<Index> indptr, Array<Index> indices, Array<float> centres,
                        Array<float> points, Array<Index> cells, Index count) {
  const Graph graph(indptr, indices);
  const py::ssize_t size = cells.size();
  require(centres.size() == 3 * py::ssize_t{graph.size} && points.size() == 3 * size && count > 0,
          "bad shapes");
  require_below(cells, graph.size);
  Array<Index> neighbours({size, py::ssize_t{count}});
  Array<float> weights({size, py::ssize_t{count}});
  Index* neighbour = neighbours.mutable_data();
  float* weight = weights.mutable_data();
  {
    py::gil_scoped_release released;
    std::vector<Reached> near;
    for (py::ssize_t i = 0; i < size; ++i, neighbour += count, weight += count) {
      const float* point = points.data() + 3 * i;
      const auto consider = [&](Index cell) {
        const float* centre = centres.data() + 3 * py::ssize_t{cell};
        const float x = centre[0] - point[0], y = centre[1] - point[1], z = centre[2] - point[2];
        const float distance = std::sqrt(x * x + y * y + z * z);
        near.push_back({std::isnan(distance) ? kFar : distance, cell});
      };
      const Index own = cells.data()[i];
      near.clear();
      consider(own);
      std::for_each(graph.next + graph.start[own], graph.next + graph.start[own + 1], consider);
      std::sort(near.begin(), near.end());
      const Index found = static_cast<Index>(near.size());
      const float reach = found > count ? near[count].first : 1.2f * near.back().first;
      float total = 0;
      for (Index j = 0; j < count; ++j) {
        const float closeness = j < found && reach > 0 ? 1 - near[j].first / reach : 0;
        neighbour[j] = near[j < found ? j : 0].second;
        total += weight[j] = closeness * closeness + (j == 0 ? 1e-9f : 0.f);
      }
      for (Index j = 0; j < count; ++j) weight[j] /= total;
    }
  }
  return py::make_tuple(neighbours, weights);
}

// Each point's Voronoi cell among its neighbours, in its tangent plane. `planar` is (n, k, 2), with
// NaN for a neighbour to ignore. Returns, for each neighbour, the next one anticlockwise that it
// shares a Voronoi vertex with inside `reach` (so the three form a Delaunay triangle), or -1.
Array<Index> delaunay_fans(Array<float> planar, Array<float> reach) {
  require(planar.ndim() == 3 && planar.shape(2) == 2 && reach.size() == planar.shape(0),
          "bad shapes");
  const py::ssize_t size = planar.shape(0), count = planar.shape(1);
  Array<Index> result({size, count});
  Index* following = result.mutable_data();
  {
    py::gil_scoped_release released;
    std::fill(following, following + size * count, -1);
    struct Corner {
      double x, y;
      Index side;  // the neighbour whose bisector leaves this corner
    };
    std::vector<Corner> cell, clipped;
    for (py::ssize_t i = 0; i < size; ++i) {
      const double r = reach.data()[i];
      cell = {{-r, -r, -1}, {r, -r, -1}, {r, r, -1}, {-r, r, -1}};
      for (Index j = 0; j < count; ++j) {
        const double x = planar.data()[2 * (i * count + j)];
        const double y = planar.data()[2 * (i * count + j) + 1];
        const double half = (x * x + y * y) / 2;
        if (!(half > 0)) continue;
        clipped.clear();
        for (std::size_t c = 0; c < cell.size(); ++c) {
          const Corner &a = cell[c], &b = cell[(c + 1) % cell.size()];
          const double beyond_a = a.x * x + a.y * y - half, beyond_b = b.x * x + b.y * y - half;
          if (beyond_a <= 0) clipped.push_back(a);
          if ((beyond_a <= 0) != (beyond_b <= 0)) {
            const double t = beyond_a / (beyond_a - beyond_b);
            clipped.push_back({a.x + t * (b.x - a.x), a.y + t * (b.y - a.y),
                               beyond_a <= 0 ? j : a.side});
          }
        }
        cell.swap(clipped);
      }
      for (std::size_t c = 0; c < cell.size(); ++c) {
        const Corner &a = cell[c], &b = cell[(c + 1) % cell.size()];
        if (a.side >= 0 && b.side >= 0 && a.side != b.side && b.x * b.x + b.y * b.y < r * r) {
          following[i * count + a.side] = b.side;
        }
      }
    }
  }
  return result;
}

}  // namespace

PYBIND11_MODULE(_dpfm_kernels, module) {
  module.def("farthest_points", &farthest_points);
  module.def("distances_to", &distances_to);
  module.def("adjacency", &adjacency);
  module.def("components", &components);
  module.def("edge_lengths", &edge_lengths);
  module.def("vector_areas", &vector_areas);
  module.def("unique_pairs", &unique_pairs);
  py::class_<BlockSolver>(module, "BlockSolver")
      .def(py::init<Array<Index>, Array<Index>, Array<double>, Array<double>>())
      .def("solve", &BlockSolver::solve);
  module.def("interpolation", &interpolation);
  module.def("delaunay_fans", &delaunay_fans);
}
