// An order of elimination that keeps a sparse factor small: approximate minimum degree
// (Amestoy, Davis and Duff 1996).
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "graph.hpp"

// An eliminated node lives on as a clique of the nodes that it touched, so that no fill is stored.
// Nodes with the same links are merged, and eliminated together.
class MinimumDegree {
 public:
  explicit MinimumDegree(const Graph& graph) : nodes_(graph.size), by_degree_(graph.size) {
    for (Index i = 0; i < graph.size; ++i) {
      auto& links = nodes_[i].links;
      links.assign(graph.next + graph.start[i], graph.next + graph.start[i + 1]);
      std::sort(links.begin(), links.end());
      links.erase(std::unique(links.begin(), links.end()), links.end());
      links.erase(std::remove(links.begin(), links.end(), i), links.end());
      nodes_[i].last_twin = i;
      enter(i, count_of(links));
    }
    while (count_of(order) < graph.size) {
      while (by_degree_[lowest_].empty()) ++lowest_;
      const Index pivot = by_degree_[lowest_].back();
      by_degree_[lowest_].pop_back();
      if (nodes_[pivot].weight && nodes_[pivot].degree == lowest_) eliminate(pivot);
    }
  }

  std::vector<Index> order;

 private:
  struct Node {
    std::vector<Index> links;  // nodes and cliques; of a clique, its members
    Index weight = 1;          // how many it stands for; 0 once merged or eliminated
    Index clique = 0;          // the members' weight; 0 unless it is a clique that is still needed
    Index degree = 0, outside = 0, seen_by = -1, next_twin = -1, last_twin = -1;
  };

  void enter(Index node, Wide degree) {
    nodes_[node].degree = static_cast<Index>(std::clamp<Wide>(degree, 0, count_of(nodes_) - 1));
    by_degree_[nodes_[node].degree].push_back(node);
    lowest_ = std::min(lowest_, nodes_[node].degree);
  }

  void eliminate(Index pivot) {
    for (Index twin = pivot; twin >= 0; twin = nodes_[twin].next_twin) order.push_back(twin);
    Node& own = nodes_[pivot];
    own.weight = 0;
    members_.clear();
    Index size = 0;
    const auto join = [&](Index node) {
      if (nodes_[node].weight && std::exchange(nodes_[node].seen_by, pivot) != pivot)
        members_.push_back(node), size += nodes_[node].weight;
    };
    for (const Index link : own.links) {
      Node& other = nodes_[link];
      if (!std::exchange(other.clique, 0)) join(link);
      else for (const Index member : std::exchange(other.links, {})) join(member);
    }

    // How much of each neighbouring clique lies outside the new one.
    for (const Index member : members_) {
      for (const Index link : nodes_[member].links) {
        Node& other = nodes_[link];
        if (!other.clique) continue;
        if (std::exchange(other.seen_by, pivot) != pivot) other.outside = other.clique;
        other.outside -= nodes_[member].weight;
      }
    }
    hashes_.clear();
    for (const Index member : members_) {
      Node& node = nodes_[member];
      Key hash = 0;
      std::size_t kept = 0;
      node.outside = 0;
      for (const Index link : node.links) {
        Node& other = nodes_[link];
        if (other.clique && other.outside <= 0) other.clique = 0;  // the new one covers it
        const Index more = other.clique ? other.outside : other.seen_by == pivot ? 0 : other.weight;
        if (more) node.links[kept++] = link, hash += link;
        node.outside = Index(std::min<Wide>(Wide{node.outside} + more, count_of(nodes_)));
      }
      node.links.resize(kept), node.links.push_back(pivot);
      hashes_.push_back(hash << 32 | Key(member));
    }
    merge_twins();
    own.links.clear(), own.clique = size;
    for (const Index member : members_) {
      const Node& node = nodes_[member];
      if (!node.weight) continue;
      own.links.push_back(member);
      enter(member, Wide{std::min(node.degree, node.outside)} + size - node.weight);
    }
  }

  // Links are kept in the order in which they arose, so twins' lists are equal as they stand.
  void merge_twins() {
    std::sort(hashes_.begin(), hashes_.end());
    for (std::size_t at = 1, head = 0; at < hashes_.size(); ++at) {
      const auto twin = static_cast<Index>(hashes_[at] & 0xffffffff);
      Node &kept = nodes_[hashes_[head] & 0xffffffff], &merged = nodes_[twin];
      if ((hashes_[head] ^ hashes_[at]) >> 32 || kept.links != merged.links) {
        head = at;
        continue;
      }
      kept.weight += std::exchange(merged.weight, 0);
      nodes_[std::exchange(kept.last_twin, merged.last_twin)].next_twin = twin;
    }
  }

  std::vector<Node> nodes_;
  std::vector<std::vector<Index>> by_degree_;  // with entries that are out of date
  std::vector<Index> members_;
  std::vector<Key> hashes_;
  Index lowest_ = 0;
};
