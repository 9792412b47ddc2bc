// Shortest paths from many vertices at once.
#pragma once

#include <algorithm>
#include <numeric>
#include <utility>
#include <vector>

#include "search.hpp"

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
    Search(graph.size, graph.start, graph.next, lengths.data())
        .lower(sources.data()[0], first.data(), [](Index) {});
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
