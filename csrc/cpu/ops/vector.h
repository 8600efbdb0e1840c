// Helpers over the vector type. The files in this folder are the one kernel source: each file in
// cpu/targets defines `Simd` and includes them. Nothing here may have external linkage.
#pragma once

#include <utility>

#include "cpu/kernels.h"

namespace prada::cpu {
namespace {

using Vec = Simd::Type;  // one row in each lane
using Quad = float __attribute__((vector_size(16)));
constexpr int kLanes = sizeof(Vec) / sizeof(float);
constexpr int kRowMultiple = 4 * kLanes;
// How many units, or columns, share each load. Their sums must fit in the registers.
constexpr int kForwardBlock = Simd::kRegisters >= 32 ? 2 : 1;
constexpr int kDotBlock = Simd::kRegisters >= 32 ? 4 : 3;

PRADA_INLINE Vec load(const float* from) {
  Vec value;
  __builtin_memcpy(&value, __builtin_assume_aligned(from, sizeof(Vec)), sizeof(Vec));
  return value;
}

// From any address. Lanes beyond `count` are zero.
PRADA_INLINE Vec load_some(const float* from, int64_t count) {
  Vec value{};
  if (count >= kLanes) {
    __builtin_memcpy(&value, from, sizeof(Vec));
  } else {
    for (int i = 0; i < count; ++i) value[i] = from[i];
  }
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

// A load whose value is used several times. GCC otherwise repeats the load in every use.
PRADA_INLINE Vec load_once(const float* from) {
  Vec value = load(from);
#if defined(__AVX512F__)
  asm("" : "+v"(value));
#endif
  return value;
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

// In each group of four lanes: lanes kFrom and kFrom + 1 of a and b, in runs of kRun.
template <int kRun, int kFrom, int... kLane>
PRADA_INLINE Vec zip(Vec a, Vec b, std::integer_sequence<int, kLane...>) {
  return __builtin_shufflevector(
      a, b, kLane / 4 * 4 + kFrom + kLane % 4 / (3 - kRun) % 2 + kLane / kRun % 2 * kLanes...);
}

template <int kRun>
PRADA_INLINE Vec add_halves(Vec a, Vec b) {
  constexpr std::make_integer_sequence<int, kLanes> lanes;
  return zip<kRun, 0>(a, b, lanes) + zip<kRun, 2>(a, b, lanes);
}

// Lane i of the result is the sum of all lanes of argument i.
PRADA_INLINE Quad sum_each(Vec a, Vec b, Vec c, Vec d) {
  return Simd::fold(add_halves<2>(add_halves<1>(a, b), add_halves<1>(c, d)));
}

PRADA_INLINE Quad sum_each(Vec a, Vec b) {
  const Quad pairs = Simd::fold(add_halves<1>(a, b));
  return pairs + __builtin_shufflevector(pairs, pairs, 2, 3, 0, 1);
}

// The sum of all lanes.
PRADA_INLINE float total(Vec values) {
  const Quad quad = Simd::fold(values);
  return (quad[0] + quad[1]) + (quad[2] + quad[3]);
}

// As `sum_each`, for the first N of `vectors`, with N at most 4.
template <int N>
PRADA_INLINE Quad sum_each(const Vec* vectors) {
  if constexpr (N <= 2) {
    return sum_each(vectors[0], vectors[N - 1]);
  } else {
    return sum_each(vectors[0], vectors[1], vectors[2], vectors[N - 1]);
  }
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
