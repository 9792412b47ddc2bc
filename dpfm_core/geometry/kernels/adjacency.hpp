#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "arrays.hpp"

// CSR form of an undirected graph, and the edge behind each entry.
py::tuple adjacency(Array<Wide> edges, Index count) {
  require(edges.size() % 2 == 0 && edges.size() < std::numeric_limits<Index>::max(), "bad shapes");
  require_below(edges, count);
  const py::ssize_t size = edges.size();
  Array<Index> indptr(count + 1), indices(size), origins(size);
  const Wide* ends = edges.data();
  Index *start = indptr.mutable_data(), *next = indices.mutable_data();
  Index* origin = origins.mutable_data();
  {
    py::gil_scoped_release released;
    std::fill(start, start + count + 1, 0);
    for (py::ssize_t i = 0; i < size; ++i) ++start[ends[i] + 1];
    std::partial_sum(start, start + count + 1, start);
    Large<Index> place(start, start + count);
    for (py::ssize_t i = 0; i < size; ++i) {
      const Index at = place[ends[i]]++;
      next[at] = static_cast<Index>(ends[i ^ 1]);
      origin[at] = static_cast<Index>(i / 2);
    }
  }
  return py::make_tuple(indptr, indices, origins);
}
