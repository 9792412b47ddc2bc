// A few numbers that are worked on together, in vector registers where the compiler has them.
#pragma once

#include "arrays.hpp"

constexpr int kLanes = 8;

#if defined(__GNUC__)
template <typename Real, int kCount>
struct Packed {
  typedef Real Type __attribute__((vector_size(kCount * sizeof(Real))));
};
template <typename Real, int kCount = kLanes>
using Register = typename Packed<Real, kCount>::Type;
#else
template <typename Real, int kCount = kLanes>
using Register = Real[kCount];
#endif

template <typename Real, int kCount = kLanes>
struct alignas(kCount * sizeof(Real)) Lanes {
  Register<Real, kCount> lane = {};

  // Arguments go by reference, because the width of registers differs among a function's clones.
  void add(const Lanes& other, Real factor) {
#if defined(__GNUC__)
    lane += other.lane * factor;
#else
    for (int i = 0; i < kCount; ++i) lane[i] += other.lane[i] * factor;
#endif
  }

  void add(const Lanes& other, const Lanes& factors) {
#if defined(__GNUC__)
    lane += other.lane * factors.lane;
#else
    for (int i = 0; i < kCount; ++i) lane[i] += other.lane[i] * factors.lane[i];
#endif
  }
};
