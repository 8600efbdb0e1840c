// The rough tanh of core/tanh.h, with a cheaper clamp. NaN does not stay NaN.
#pragma once

#include "core/tanh.h"
#include "cpu/ops/vector.h"

namespace prada::cpu {
namespace {

// Floats of one sign are ordered as their bits are, and integer comparisons leave the multipliers
// free.
PRADA_INLINE Vec clamp_by_bits(Vec x, float bound) {
  using Signed = int32_t __attribute__((vector_size(sizeof(Vec))));
  using Unsigned = uint32_t __attribute__((vector_size(sizeof(Vec))));
  const Signed high = Signed(splat(bound)), bits = Signed(x);
  const Unsigned low = Unsigned(splat(-bound)), capped = Unsigned(bits < high ? bits : high);
  return Vec(capped < low ? capped : low);
}

PRADA_INLINE Vec rough_tanh(Vec x) {
  return rough_rational_tanh<Simd>(clamp_by_bits(x, kRoughTanhBound));
}

}  // namespace
}  // namespace prada::cpu
