#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "graph.hpp"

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
    std::vector<Key> closest(count + 1);  // the nearest so far, in order
    for (py::ssize_t i = 0; i < size; ++i, neighbour += count, weight += count) {
      const float* point = points.data() + 3 * i;
      const auto consider = [&](Index cell) {
        const float* centre = centres.data() + 3 * py::ssize_t{cell};
        const float x = centre[0] - point[0], y = centre[1] - point[1], z = centre[2] - point[2];
        const float distance = std::sqrt(x * x + y * y + z * z);
        Key key = key_of(std::isnan(distance) ? kFar : distance, cell);
        for (Key& kept : closest) {
          const Key lower = key < kept ? key : kept;
          key ^= kept ^ lower, kept = lower;
        }
      };
      const Index own = cells.data()[i], found = 1 + graph.start[own + 1] - graph.start[own];
      std::fill(closest.begin(), closest.end(), ~Key{0});
      consider(own);
      std::for_each(graph.next + graph.start[own], graph.next + graph.start[own + 1], consider);
      const float reach = found > count ? distance_of(closest[count]) : 1.2f * distance_of(closest[found - 1]);
      float total = 0;
      for (Index j = 0; j < count; ++j) {
        const float closeness = j < found && reach > 0 ? 1 - distance_of(closest[j]) / reach : 0;
        neighbour[j] = static_cast<Index>(closest[j < found ? j : 0] & 0xffffffff);
        total += weight[j] = closeness * closeness + (j == 0 ? 1e-9f : 0.f);
      }
      for (Index j = 0; j < count; ++j) weight[j] /= total;
    }
  }
  return py::make_tuple(neighbours, weights);
}
