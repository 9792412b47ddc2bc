#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

#include "arrays.hpp"

// The distinct unordered pairs among (a[i], b[i]) in sorted order, and which one each i is.
py::tuple unique_pairs(Array<Index> first, Array<Index> second, Index count) {
  const py::ssize_t size = first.size();
  require(second.size() == size && count >= 0 && size < std::numeric_limits<Index>::max(),
          "bad shapes");
  require_below(first, count);
  require_below(second, count);
  const Index *a = first.data(), *b = second.data();
  Array<std::int64_t> which(size);
  std::int64_t* number = which.mutable_data();
  std::vector<std::int64_t> pairs;
  {
    py::gil_scoped_release released;
    std::vector<Index> end(count + 1, 0);
    for (py::ssize_t i = 0; i < size; ++i) ++end[std::min(a[i], b[i]) + 1];
    std::partial_sum(end.begin(), end.end(), end.begin());
    std::vector<std::int64_t> sorted(size);  // the larger end, then the position
    for (py::ssize_t i = 0; i < size; ++i) {
      sorted[end[std::min(a[i], b[i])]++] = std::int64_t{std::max(a[i], b[i])} << 32 | i;
    }
    for (Index low = 0, at = 0; low < count; ++low) {
      std::sort(sorted.begin() + at, sorted.begin() + end[low]);
      for (std::int64_t last = -1; at < end[low]; ++at) {
        const std::int64_t high = sorted[at] >> 32;
        if (std::exchange(last, high) != high) pairs.push_back(low), pairs.push_back(high);
        number[sorted[at] & 0xffffffff] = static_cast<std::int64_t>(pairs.size() / 2) - 1;
      }
    }
  }
  const py::ssize_t found = static_cast<py::ssize_t>(pairs.size() / 2);
  return py::make_tuple(Array<std::int64_t>({found, py::ssize_t{2}}, pairs.data()), which);
}
