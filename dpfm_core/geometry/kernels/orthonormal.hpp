// Gram-Schmidt for a block of eight rows. BLAS would copy the whole basis for so thin a product.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "lanes.hpp"

// The block is held by columns. Its inner products with `count` rows of `basis`, then its rest.
FUSED void take_out(const float* basis, py::ssize_t count, py::ssize_t size, Lanes<float>* block,
                    Lanes<float>* products) {
  for (py::ssize_t first = 0; first < count; first += kLanes) {
    const float* rows = basis + first * size;
    Lanes<float> sums[kLanes];
    for (py::ssize_t i = 0; i < size; ++i)
      for (int row = 0; row < kLanes; ++row) sums[row].add(block[i], rows[row * size + i]);
    std::copy_n(sums, kLanes, products + first);
  }
  for (py::ssize_t first = count - kLanes; first >= 0; first -= kLanes) {
    const float* rows = basis + first * size;
    Lanes<float> parts[kLanes];
    for (int row = 0; row < kLanes; ++row) parts[row].add(products[first + row], -1);
    for (py::ssize_t i = 0; i < size; ++i) {
      Lanes<float> rest = block[i];
      for (int row = 0; row < kLanes; ++row) rest.add(parts[row], rows[row * size + i]);
      block[i] = rest;
    }
  }
}

using Square = std::array<Lanes<double>, kLanes>;

FUSED void add_gram(const Lanes<float>* block, py::ssize_t size, Square& gram) {
  Square sums = gram;
  for (py::ssize_t i = 0; i < size; ++i) {
    Lanes<double> column;
    for (int row = 0; row < kLanes; ++row) column.lane[row] = block[i].lane[row];
    for (int row = 0; row < kLanes; ++row) sums[row].add(column, block[i].lane[row]);
  }
  gram = sums;
}

// Row b of `mix` says how much of the block's row b goes into each of the new rows.
FUSED void write_mixed(const Lanes<float>* block, py::ssize_t size, const Square& mix, float* out) {
  for (py::ssize_t i = 0; i < size; ++i) {
    Lanes<double> column;
    for (int row = 0; row < kLanes; ++row) column.add(mix[row], block[i].lane[row]);
    for (int row = 0; row < kLanes; ++row) out[row * size + i] = float(column.lane[row]);
  }
}

// The inverse of the Cholesky factor. A row with no more than `least` left of it becomes zero.
inline Square whitening(const Square& gram, double least) {
  Square mix;
  for (int row = 0; row < kLanes; ++row) {
    double square = gram[row].lane[row];
    mix[row].lane[row] = 1;
    for (int earlier = 0; earlier < row; ++earlier) {
      double shared = 0;
      for (int b = 0; b < row; ++b) shared += mix[b].lane[earlier] * gram[b].lane[row];
      for (int b = 0; b < row; ++b) mix[b].lane[row] -= shared * mix[b].lane[earlier];
      square -= shared * shared;
    }
    for (int b = 0; b <= row; ++b)
      mix[b].lane[row] = square > least ? mix[b].lane[row] / std::sqrt(square) : 0;
  }
  return mix;
}

// (8, n) rows lose their part in the last `recent` rows of the (m, n) basis, and then in all of it.
// Returns orthonormal rows that span the rest, with zero rows where it has too few dimensions; the
// (recent, 8) products that were taken out first; and the most that rounding was magnified by.
py::tuple orthonormal_rows(Array<float> rows, Array<float> basis, py::ssize_t recent) {
  require(rows.ndim() == 2 && basis.ndim() == 2 && rows.shape(0) == kLanes &&
              rows.shape(1) == basis.shape(1) && basis.shape(0) % kLanes == 0 &&
              recent % kLanes == 0 && recent >= 0 && recent <= basis.shape(0),
          "bad shapes");
  const py::ssize_t count = basis.shape(0), size = basis.shape(1);
  Array<float> result({py::ssize_t{kLanes}, size});
  float* out = result.mutable_data();
  std::vector<Lanes<float>> nearby(recent);
  double before = 0, growth = 0;
  {
    py::gil_scoped_release released;
    std::vector<Lanes<float>> block(size), products(count);
    const float* given = rows.data();
    for (py::ssize_t i = 0; i < size; ++i)
      for (int row = 0; row < kLanes; ++row) block[i].lane[row] = given[row * size + i];
    take_out(basis.data() + (count - recent) * size, recent, size, block.data(), nearby.data());
    take_out(basis.data(), count, size, block.data(), products.data());
    Square gram;
    add_gram(block.data(), size, gram);
    for (int row = 0; row < kLanes; ++row) {
      double square = gram[row].lane[row];
      for (const auto& product : products) square += double{product.lane[row]} * product.lane[row];
      before = std::max(before, square);
    }
    constexpr double kNothing = 1e-12;  // of a squared length: the rounding of float32
    const Square mix = whitening(gram, kNothing * before);
    for (const auto& parts : mix)
      for (int row = 0; row < kLanes; ++row) growth += parts.lane[row] * parts.lane[row];
    for (int row = 0; row < kLanes; ++row) growth += mix[row].lane[row] == 0 ? kFar : 0;
    write_mixed(block.data(), size, mix, out);
  }
  return py::make_tuple(result, to_array<float>(std::move(nearby), {recent, kLanes}),
                        std::isinf(growth) ? growth : std::sqrt(before * growth));
}
