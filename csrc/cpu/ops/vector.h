// Helpers over the vector type. The files in this folder are the one kernel source: each file in
// cpu/targets defines `Simd` and includes them. Nothing here may have external linkage.
#pragma once

#include "cpu/kernels.h"

namespace prada::cpu {
namespace {

using Vec = Simd::Type;  // one row in each lane
using Quad = float __attribute__((vector_size(16)));
constexpr int kLanes = sizeof(Vec) / sizeof(float);
constexpr int kRowMultiple = 4 * kLanes;

PRADA_INLINE Vec load(const float* from) {
  Vec value;
  __builtin_memcpy(&value, __builtin_assume_aligned(from, sizeof(Vec)), sizeof(Vec));
  return value;
}

PRADA_INLINE void store(float* to, Vec value) {
  // A store through Vec* may alias floats only, so loop bounds and pointers stay in registers.
  *reinterpret_cast<Vec*>(to) = value;
}

PRADA_INLINE Vec splat(float value) { return Simd::splat(value); }
PRADA_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return Simd::mul_add(a, b, c); }

// Hides where a pointer came from. GCC otherwise spends a register on each constant offset from it.
template <class T>
PRADA_INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

// to[i] += values[i] for i < N, in float64.
template <int N>
PRADA_INLINE void add_widened(double* to, Quad values) {
  using Doubles = double __attribute__((vector_size(32), aligned(8)));
  const Doubles wide = Doubles{values[0], values[1], values[2], values[3]};
  if (N == 4) {
    *reinterpret_cast<Doubles*>(to) += wide;
  } else {
    for (int i = 0; i < N; ++i) to[i] += wide[i];
  }
}

PRADA_INLINE float* column(float* first, int64_t index) { return first + index * kPitch; }

// Lane i of the result is the sum of all lanes of argument i.
PRADA_INLINE Quad sum_each(Vec a, Vec b, Vec c, Vec d) {
  const Quad p = Simd::fold(a), q = Simd::fold(b), r = Simd::fold(c), s = Simd::fold(d);
  const Quad pq =
      __builtin_shufflevector(p, q, 0, 4, 1, 5) + __builtin_shufflevector(p, q, 2, 6, 3, 7);
  const Quad rs =
      __builtin_shufflevector(r, s, 0, 4, 1, 5) + __builtin_shufflevector(r, s, 2, 6, 3, 7);
  return __builtin_shufflevector(pq, rs, 0, 1, 4, 5) + __builtin_shufflevector(pq, rs, 2, 3, 6, 7);
}

template <int N>
struct Count {
  static constexpr int value = N;
};

// Calls body(Count<R>, first row) over strips of R vectors. Eight independent vectors hide the
// latency of a multiply-add; a last strip of four keeps short chunks cheap.
template <class Body>
PRADA_INLINE void for_each_strip(int count, Body body) {
  int row = 0;
  for (; row + 8 * kLanes <= count; row += 8 * kLanes) body(Count<8>{}, row);
  if (row < count) body(Count<4>{}, row);
}

#define PRADA_UNROLL _Pragma("GCC unroll 16")

}  // namespace
}  // namespace prada::cpu
