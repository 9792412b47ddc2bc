#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "vector.hpp"

// CSR form of an undirected graph, in which both entries of an edge hold `value_of(edge)`.
template <typename Value, typename ValueOf>
py::tuple symmetric_rows(const Array<Index>& edges, py::ssize_t count, ValueOf value_of) {
  require(edges.size() % 2 == 0 && edges.size() < std::numeric_limits<Index>::max(), "bad shapes");
  require_below(edges, count);
  const Index size = static_cast<Index>(edges.size());
  Array<Index> indptr(count + 1), indices(size);
  Array<Value> values(size);
  const Index* ends = edges.data();
  Index *start = indptr.mutable_data(), *next = indices.mutable_data();
  Value* value = values.mutable_data();
  {
    py::gil_scoped_release released;
    std::fill(start, start + count + 1, 0);
    for (Index i = 0; i < size; ++i) ++start[ends[i] + 1];
    std::partial_sum(start, start + count + 1, start);
    Large<Index> place(start, start + count);
    for (Index i = 0; i < size; i += 2) {
      const Index there = place[ends[i]]++, back = place[ends[i + 1]]++;
      next[there] = ends[i + 1], next[back] = ends[i];
      value[there] = value[back] = value_of(i / 2);
    }
  }
  return py::make_tuple(indptr, indices, values);
}

// With the edge behind each entry.
py::tuple adjacency(Array<Index> edges, Index count) {
  return symmetric_rows<Index>(edges, count, [](Index edge) { return edge; });
}

// With each edge's length, which is never quite zero.
py::tuple length_graph(Array<double> points, Array<Index> edges) {
  const Vector* point = rows_of<Vector>(points, points.size() / 3);
  const Index* end = edges.data();
  return symmetric_rows<float>(edges, points.size() / 3, [=](Index edge) {
    return static_cast<float>(length(point[end[2 * edge + 1]] - point[end[2 * edge]]) + 1e-12);
  });
}
