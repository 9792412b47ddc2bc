// Eight numbers that are worked on together, in vector registers where the compiler has them.
#pragma once

#include "arrays.hpp"

constexpr int kLanes = 8;

#if defined(__GNUC__)
template <typename Real>
struct Packed {
  typedef Real Type __attribute__((vector_size(kLanes * sizeof(Real))));
};
template <typename Real>
using Register = typename Packed<Real>::Type;
#else
template <typename Real>
using Register = Real[kLanes];
#endif

template <typename Real>
struct alignas(kLanes * sizeof(Real)) Lanes {
  Register<Real> lane = {};

  // Arguments go by reference, because the width of registers differs among a function's clones.
  void add(const Lanes& other, Real factor) {
#if defined(__GNUC__)
    lane += other.lane * factor;
#else
    for (int i = 0; i < kLanes; ++i) lane[i] += other.lane[i] * factor;
#endif
  }
};
