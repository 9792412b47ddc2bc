// Finding repeated points and faces, by hashing.
#pragma once

#include <array>
#include <vector>

#include "triangles.hpp"

using Words = std::array<Key, 3>;

// For each i, the first position at which `row_at` gives the same words.
template <typename RowAt>
Array<Wide> first_equal(py::ssize_t size, RowAt row_at) {
  require(size < std::numeric_limits<Index>::max(), "too many rows");
  Array<Wide> result(size);
  Wide* first = result.mutable_data();
  {
    py::gil_scoped_release released;
    constexpr Key kGolden = 0x9e3779b97f4a7c15, kLow = 0xffffffff;
    // Hashing comes first, so that the loop which misses the cache is short.
    for (py::ssize_t i = 0; i < size; ++i) {
      Key hash = 0;
      for (const Key word : row_at(i)) hash ^= word, hash = (hash ^ hash >> 32) * kGolden;
      first[i] = static_cast<Wide>((hash ^ hash >> 32) * kGolden >> 32);
    }
    const Key slots = std::min<Key>(3 * Key(size), kLow);
    Large<Index> table(slots, -1);
    for (Index i = 0; i < size; ++i) {
      if (i + kAhead < size) PREFETCH(table.data() + (Key(first[i + kAhead]) * slots >> 32));
      Key slot = Key(first[i]) * slots >> 32;
      while (table[slot] >= 0 && (first[table[slot]] != first[i] || row_at(table[slot]) != row_at(i)))
        slot = slot + 1 == slots ? 0 : slot + 1;
      if (table[slot] < 0) table[slot] = i;
      else first[i] = ~Wide{table[slot]};  // negative, unlike a hash
    }
    for (Index i = 0; i < size; ++i) first[i] = first[i] < 0 ? ~first[i] : i;
  }
  return result;
}

Array<Wide> first_equal_points(Array<double> points) {
  const Vector* point = rows_of<Vector>(points, points.size() / 3);
  return first_equal(points.size() / 3, [=](py::ssize_t i) {
    const Vector unsigned_zeros = point[i] + Vector{};
    Words words;
    std::memcpy(words.data(), &unsigned_zeros, sizeof words);
    return words;
  });
}

// Faces are equal if they have the same corners in any order.
Array<Wide> first_equal_faces(Array<Index> faces) {
  require(faces.size() % 3 == 0, "bad shapes");
  const Index* corner = faces.data();
  return first_equal(faces.size() / 3, [=](py::ssize_t i) {
    const Key a = corner[3 * i], b = corner[3 * i + 1], c = corner[3 * i + 2];
    const Key low = std::min(std::min(a, b), c), high = std::max(std::max(a, b), c);
    return Words{low, a ^ b ^ c ^ low ^ high, high};
  });
}
