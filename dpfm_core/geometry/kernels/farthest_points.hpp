// Farthest-point samples along a graph's edges, and their Voronoi cells.
#pragma once

#include <algorithm>
#include <vector>

#include "dijkstra.hpp"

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
