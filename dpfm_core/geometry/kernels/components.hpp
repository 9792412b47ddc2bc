#pragma once

#include <algorithm>
#include <numeric>

#include "arrays.hpp"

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
