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
    per_length_ = 1 / std::clamp<double>(2.0 * *shortish, longest / (kBuckets / 2), longest);
  }

  // Goes no further where `distance` is already smaller. `visit` gets each vertex that is lowered.
  template <typename Visit>
  void lower(Index source, float* distance, Visit visit) {
    distance[source] = 0;
    buckets_[0].push_back({0.f, source});
    for (std::size_t turn = 0, waiting = 1; waiting; ++turn) {
      auto& bucket = buckets_[turn % kBuckets];
      // In passes whose appends have no branch, since whether a path is shorter is a coin's toss.
      while (!bucket.empty()) {
        std::size_t fresh = 0, room = 1, lowered = 0;
        for (const Entry& entry : bucket) {
          const auto [reached, vertex] = bucket[fresh] = entry;
          fresh += reached <= distance[vertex];
          PREFETCH(next_ + start_[vertex]), PREFETCH(lengths_ + start_[vertex]);
          room += start_[vertex + 1] - start_[vertex];
        }
        if (found_.size() < room) found_.resize(2 * room);
        Entry* const found = found_.data();
        for (std::size_t at = 0; at < fresh; ++at) {
          const auto [reached, vertex] = bucket[at];
          visit(vertex);
          for (Index edge = start_[vertex], end = start_[vertex + 1]; edge < end; ++edge) {
            const Index next = next_[edge];
            const float further = reached + lengths_[edge], known = distance[next];
            found[lowered] = {further, next};
            lowered += further < known;
            distance[next] = std::min(known, further);
          }
        }
        waiting += lowered - bucket.size();
        bucket.clear();
        for (std::size_t at = 0; at < lowered; ++at) {
          const auto due = static_cast<Wide>(found[at].first * per_length_);
          buckets_[due & (kBuckets - 1)].push_back(found[at]);
        }
      }
    }
  }

 private:
  static constexpr Index kBuckets = 1024, kProbes = 256;
  const Index *start_, *next_;
  const float* lengths_;
  using Entry = std::pair<float, Index>;
  std::vector<std::vector<Entry>> buckets_;
  std::vector<Entry> found_;
  double per_length_;
};
