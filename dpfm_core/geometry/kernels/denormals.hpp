// Whether this thread's arithmetic takes denormal numbers for zero. They are very slow on x86.
#pragma once

#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>

// Returns what it was before.
inline bool flush_denormals(bool wanted) {
  constexpr unsigned kResultsAndOperands = 0x8040;
  const unsigned before = _mm_getcsr();
  _mm_setcsr(wanted ? before | kResultsAndOperands : before & ~kResultsAndOperands);
  return before & kResultsAndOperands;
}
#else
inline bool flush_denormals(bool) { return false; }
#endif
