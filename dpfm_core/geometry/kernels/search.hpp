// Shortest paths from one vertex, with buckets of distance in place of a heap (Dial 1969).
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "graph.hpp"

// Within a bucket the order is arbitrary, so a vertex may be lowered twice. The distances that
// are left are exactly those of Dijkstra's search.
class Search {
 public:
  Search(Index size, const Index* start, const Index* next, const float* lengths)
      : start_(start), next_(next), lengths_(lengths), buckets_(kBuckets) {
    std::vector<float> some{0};
    for (py::ssize_t edge = 0; edge < start[size]; edge += 1 + start[size] / kProbes)
      some.push_back(lengths[edge]);
    const auto shortish = some.begin() + some.size() / 4;
    std::nth_element(some.begin(), shortish, some.end());
    double longest = std::numeric_limits<float>::min();
    for (Index edge = 0; edge < start[size]; ++edge)
      longest = lengths[edge] > longest && lengths[edge] < kFar ? lengths[edge] : longest;
    // No edge may reach right round the ring of buckets.
    per_length_ = 1 / std::clamp<double>(*shortish, longest / (kBuckets / 2), longest);
  }

  // Goes no further where `distance` is already smaller. `visit` gets each vertex that is lowered.
  template <typename Visit>
  void lower(Index source, float* distance, Visit visit) {
    distance[source] = 0;
    buckets_[0].push_back({0.f, source});
    for (std::size_t turn = 0, waiting = 1; waiting; ++turn) {
      auto& bucket = buckets_[turn % kBuckets];
      for (std::size_t at = 0; at < bucket.size(); ++at, --waiting) {
        const auto [reached, vertex] = bucket[at];
        if (reached > distance[vertex]) continue;
        visit(vertex);
        for (Index edge = start_[vertex], end = start_[vertex + 1]; edge < end; ++edge) {
          const float further = reached + lengths_[edge];
          if (further < distance[next_[edge]]) {
            distance[next_[edge]] = further;
            const auto due = static_cast<Wide>(further * per_length_);
            buckets_[due & (kBuckets - 1)].push_back({further, next_[edge]});
            ++waiting;
          }
        }
      }
      bucket.clear();
    }
  }

 private:
  static constexpr Index kBuckets = 1024, kProbes = 256;
  const Index *start_, *next_;
  const float* lengths_;
  std::vector<std::vector<std::pair<float, Index>>> buckets_;
  double per_length_;
};
