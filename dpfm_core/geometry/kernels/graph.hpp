// A checked view of a sparse graph.
#pragma once

#include <algorithm>

#include "arrays.hpp"

// A symmetric graph in CSR form.
struct Graph {
  Graph(const Array<Index>& indptr, const Array<Index>& indices)
      : size(static_cast<Index>(indptr.size()) - 1), start(indptr.data()), next(indices.data()) {
    require(size > 0 && start[0] == 0 && start[size] == indices.size() &&
                std::is_sorted(start, start + size + 1),
            "not a CSR graph");
    require_below(indices, size);
  }
  Index size;
  const Index *start, *next;
};

void require_lengths(const Array<float>& lengths, py::ssize_t count) {
  const float* first = lengths.data();
  require(lengths.size() == count &&
              std::count_if(first, first + count, [](float each) { return each >= 0; }) == count,
          "need one non-negative length an edge");
}
