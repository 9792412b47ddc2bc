// What every kernel shares: array types and the checks on their indices.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdint>
#include <limits>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default"), optimize("O3")))
#else
#define VECTORISED
#endif

namespace py = pybind11;
template <typename T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Index = std::int32_t;
constexpr float kFar = std::numeric_limits<float>::infinity();

void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

template <typename T>
void require_below(const Array<T>& indices, py::ssize_t limit) {
  const T* first = indices.data();
  require(std::all_of(first, first + indices.size(), [&](T i) { return i >= 0 && i < limit; }),
          "index out of range");
}
