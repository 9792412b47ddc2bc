// Shortest paths from one vertex.
#pragma once

#include <queue>
#include <utility>
#include <vector>

#include "graph.hpp"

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
