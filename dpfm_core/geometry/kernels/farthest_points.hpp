// Farthest-point samples along a graph's edges, and their Voronoi cells.
#pragma once

#include <algorithm>
#include <queue>
#include <vector>

#include "search.hpp"

// The graph numbered breadth first, so that a search in a large one stays in the cache.
struct Renumbered {
  Renumbered(const Graph& graph, const float* given_lengths)
      : place(graph.size, -1), start{0}, next(graph.start[graph.size]), lengths(next.size()) {
    original.reserve(graph.size), start.reserve(graph.size + 1);
    const auto number = [&](Index vertex) {
      if (place[vertex] < 0) place[vertex] = Index(original.size()), original.push_back(vertex);
      return place[vertex];
    };
    for (Index done = 0, seed = 0, at = 0; done < graph.size; ++done) {
      while (done == count_of(original)) number(seed++);
      if (done + kAhead < count_of(original)) {
        PREFETCH(graph.start + original[done + kAhead]);
        const Index later = graph.start[original[done + kAhead / 2]];
        PREFETCH(graph.next + later), PREFETCH(given_lengths + later);
      }
      const Index vertex = original[done];
      for (Index edge = graph.start[vertex]; edge < graph.start[vertex + 1]; ++edge, ++at)
        next[at] = number(graph.next[edge]), lengths[at] = given_lengths[edge];
      start.push_back(at);
    }
  }
  Large<Index> original, place, start, next;
  Large<float> lengths;
};

Renumbered renumbered(Array<Index> indptr, Array<Index> indices, Array<float> lengths) {
  const Graph given(indptr, indices);
  require_lengths(lengths, indices.size());
  py::gil_scoped_release released;
  return Renumbered(given, lengths.data());
}

// Of vertices that are equally far, the one with the lowest number is taken.
py::tuple farthest_points(const Renumbered& graph, Index count, Index first) {
  const Index size = static_cast<Index>(graph.place.size());
  require(count > 0 && count <= size && first >= 0 && first < size, "bad count");
  Array<Wide> samples(count), cells(size);
  Wide *sample = samples.mutable_data(), *cell = cells.mutable_data();
  {
    py::gil_scoped_release released;
    Search search(size, graph.start.data(), graph.next.data(), graph.lengths.data());
    Large<float> distance(size, kFar);
    Large<Index> nearest(size, 0);
    const auto rank = [&](Index vertex) {
      return distance[vertex] < 0 ? 0 : key_of(distance[vertex], ~graph.original[vertex]);
    };
    // The heap holds each block's farthest vertex. Distances only fall, so an entry need not be
    // looked at again until it comes to the top.
    constexpr Index kBlock = 32;
    std::priority_queue<Key> farthest;
    const auto enter = [&](Index block) {
      Key best = 0;
      for (Index at = block * kBlock; at < std::min<Wide>(size, Wide{block + 1} * kBlock); ++at)
        best = std::max(best, rank(at));
      if (best) farthest.push(best);
    };
    for (Index block = 0; block <= (size - 1) / kBlock; ++block) enter(block);
    for (Index number = 0, vertex = graph.place[first];;) {
      sample[number] = graph.original[vertex];
      search.lower(vertex, distance.data(), [&](Index seen) { nearest[seen] = number; });
      distance[vertex] = -1;  // never chosen again, even among edges of zero length
      if (++number == count) break;
      while (rank(vertex = graph.place[~farthest.top() & 0xffffffff]) != farthest.top())
        farthest.pop(), enter(vertex / kBlock);
    }
    for (Index vertex = 0; vertex < size; ++vertex) cell[vertex] = nearest[graph.place[vertex]];
  }
  return py::make_tuple(samples, cells);
}
