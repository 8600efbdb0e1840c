// A cheaper tanh, for steps that only propose a structure: a rational function of degree 5 over 4.
//
// The absolute error is under 6e-5 and the relative error under 3e-4. NaN does not stay NaN.
#pragma once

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
  x = clamp_by_bits(x, 5.2f);
  const Vec s = x * x;
  const Vec p = mul_add(s + splat(1.589724274e+02f), s, splat(1.572911987e+03f));
  const Vec q = mul_add(splat(1.957164764e+01f), s, splat(6.823560791e+02f));
  return Simd::divide(x * p, mul_add(q, s, splat(1.573280518e+03f)));
}

}  // namespace
}  // namespace prada::cpu
