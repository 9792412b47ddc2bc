// What every kernel shares: array types and the checks on their indices.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default"), optimize("O3")))
// Rounds differently from one processor to the next, so it is not for what decides a tie.
#define FUSED __attribute__((target_clones("avx512f", "fma", "default"), optimize("O3")))
#else
#define VECTORISED
#define FUSED
#endif

// What a VECTORISED function calls gets its instructions only if it is inlined. A short loop that
// is unrolled first is no longer vectorised.
#if defined(__GNUC__) && !defined(__clang__)
#define INLINE inline __attribute__((always_inline))
#define VECTOR_LOOP _Pragma("GCC unroll 1")
#else
#define INLINE inline
#define VECTOR_LOOP
#endif

// A hint that memory will be needed in kAhead turns of a loop. A large mesh is bound by latency.
#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) static_cast<void>(address)
#endif
constexpr int kAhead = 24;

namespace py = pybind11;
template <typename T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Index = std::int32_t;
using Wide = std::int64_t;  // NumPy's own indices, which are read without a copy
using Key = std::uint64_t;
constexpr float kFar = std::numeric_limits<float>::infinity();

// Wider indices that do not fit an Index become -1, which is refused. NumPy would wrap them round.
namespace pybind11::detail {
template <>
struct type_caster<Array<Index>> : pyobject_caster<Array<Index>> {
  bool load(handle given, bool convert) {
    if (array_t<Index>::check_(given)) return pyobject_caster::load(given, convert);
    if (!convert) return false;
    const auto wide = Array<Wide>::ensure(given);
    if (!wide) return false;
    value = Array<Index>(std::vector<ssize_t>(wide.shape(), wide.shape() + wide.ndim()));
    std::transform(wide.data(), wide.data() + wide.size(), value.mutable_data(),
                   [](Wide each) { return each == Index(each) ? Index(each) : -1; });
    return true;
  }
};
}  // namespace pybind11::detail

void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

template <typename T>
VECTORISED bool all_below(const T* indices, py::ssize_t size, T limit) {
  constexpr T kSize = std::numeric_limits<T>::max();
  T signs = 0;  // no branch, so that the check runs at the speed of memory
  for (py::ssize_t i = 0; i < size; ++i) signs |= indices[i] | (limit - 1 - (indices[i] & kSize));
  return signs >= 0;
}

template <typename T>
void require_below(const Array<T>& indices, py::ssize_t limit) {
  require(limit >= 0 && limit < std::numeric_limits<Index>::max(), "bad count");
  require(all_below(indices.data(), indices.size(), static_cast<T>(limit)), "index out of range");
}

// Asks for huge pages for large arrays, as NumPy does, which makes scattered reads much quicker.
template <typename T>
struct PageAllocator : std::allocator<T> {
  PageAllocator() = default;
  template <typename Other>
  PageAllocator(const PageAllocator<Other>&) {}
  template <typename Other>
  struct rebind {
    using other = PageAllocator<Other>;
  };

  T* allocate(std::size_t count) {
    T* items = std::allocator<T>::allocate(count);
#ifdef MADV_HUGEPAGE
    constexpr std::uintptr_t kPage = 1 << 12, kLarge = 1 << 22;
    const auto address = reinterpret_cast<std::uintptr_t>(items);
    if (count * sizeof(T) >= kLarge)
      madvise(reinterpret_cast<void*>(address - address % kPage), count * sizeof(T), MADV_HUGEPAGE);
#endif
    return items;
  }
};

template <typename T>
using Large = std::vector<T, PageAllocator<T>>;

// Hands a vector's memory to NumPy, as `shape`.
template <typename T, typename Rows>
Array<T> to_array(Rows rows, std::vector<py::ssize_t> shape) {
  auto kept = std::make_unique<Rows>(std::move(rows));
  const py::capsule owner(kept.get(), [](void* p) { delete static_cast<Rows*>(p); });
  return Array<T>(std::move(shape), reinterpret_cast<const T*>(kept.release()->data()), owner);
}

template <typename Container>
py::ssize_t count_of(const Container& items) {
  return static_cast<py::ssize_t>(items.size());
}

// Sorts by a distance, which is not negative, and then by a number.
inline Key key_of(float distance, std::uint32_t number) {
  std::uint32_t bits;
  std::memcpy(&bits, &distance, sizeof bits);
  return Key{bits} << 32 | number;
}

inline float distance_of(Key key) {
  const auto bits = static_cast<std::uint32_t>(key >> 32);
  float distance;
  std::memcpy(&distance, &bits, sizeof bits);
  return distance;
}
