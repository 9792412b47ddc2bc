// Numbering the distinct unordered pairs in a list, such as the edges among a mesh's sides.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "arrays.hpp"

using Pair = std::array<Wide, 2>;

// The distinct pairs among `pair_at(i)`, sorted, and in `number` which one each i is.
template <typename PairAt, typename Number>
auto number_pairs(py::ssize_t size, Index count, PairAt pair_at, Number* number) {
  require(size < std::numeric_limits<Index>::max(), "too many pairs");
  Large<Index> end(count + 1, 0);
  for (Index i = 0; i < size; ++i) {
    const auto [a, b] = pair_at(i);
    ++end[std::min(a, b) + 1];
  }
  std::partial_sum(end.begin(), end.end(), end.begin());
  Large<Key> keys(size);  // by the smaller end: the larger end, then the position
  for (Index i = 0; i < size; ++i) {
    if (i + kAhead < size) {
      const auto [a, b] = pair_at(i + kAhead);
      PREFETCH(keys.data() + end[std::min(a, b)]);
    }
    const auto [a, b] = pair_at(i);
    keys[end[std::min(a, b)]++] = Key(std::max(a, b)) << 32 | Key(i);
  }
  // A vertex has few edges, and sorting a few keys is quickest with no branch to mispredict.
  constexpr Index kFew = 24;
  py::ssize_t distinct = 0;
  for (Index low = 0, first = 0; low < count; first = end[low++]) {
    Key* const own = keys.data() + first;
    const Index length = end[low] - first;
    if (length > kFew) std::sort(own, own + length);
    for (Index last = 1; last < length && length <= kFew; ++last) {
      Key key = own[last];
      for (Index at = 0; at < last; ++at) {
        const Key lower = key < own[at] ? key : own[at];
        key ^= own[at] ^ lower, own[at] = lower;
      }
      own[last] = key;
    }
    for (Index at = 0; at < length; ++at) distinct += at == 0 || (own[at] ^ own[at - 1]) >> 32;
  }
  Large<std::array<Number, 2>> pairs(distinct);
  for (Index low = 0, at = 0, found = -1; low < count; ++low) {
    for (Index last = -1; at < end[low]; ++at) {
      if (at + kAhead < size) PREFETCH(number + (keys[at + kAhead] & 0xffffffff));
      const auto high = static_cast<Index>(keys[at] >> 32);
      found += std::exchange(last, high) != high;
      pairs[found] = {low, high};
      number[keys[at] & 0xffffffff] = found;
    }
  }
  return pairs;
}

template <typename Number, typename PairAt>
py::tuple pair_table(py::ssize_t size, Index count, PairAt pair_at) {
  Array<Number> which(size);
  Number* number = which.mutable_data();
  Large<std::array<Number, 2>> pairs;
  {
    py::gil_scoped_release released;
    pairs = number_pairs(size, count, pair_at, number);
  }
  const py::ssize_t found = count_of(pairs);
  return py::make_tuple(to_array<Number>(std::move(pairs), {found, 2}), which);
}

py::tuple unique_pairs(Array<Wide> first, Array<Wide> second, Index count) {
  require(second.size() == first.size(), "bad shapes");
  require_below(first, count);
  require_below(second, count);
  const Wide *a = first.data(), *b = second.data();
  return pair_table<Wide>(first.size(), count, [=](Index i) { return Pair{a[i], b[i]}; });
}

// Side 3 f + j runs from corner j of face f to the corner after it.
inline Index next_side(Index side) { return side % 3 == 2 ? side - 2 : side + 1; }

py::tuple edge_table(Array<Index> faces, Index count) {
  require(faces.size() % 3 == 0, "bad shapes");
  require_below(faces, count);
  const Index* corner = faces.data();
  return pair_table<Index>(faces.size(), count,
                           [=](Index side) { return Pair{corner[side], corner[next_side(side)]}; });
}
