// exp and log for the losses. Each has a relative error under 4e-7, and passes NaN through.
//
// Ops is as in core/tanh.h.
#pragma once

#include <stdint.h>
#include <string.h>

#include <type_traits>

#include "core/inline.h"

namespace prada {

// The integers that have T's size and lanes.
template <class T>
using BitsOf = std::conditional_t<std::is_same_v<T, float>, int32_t, decltype(T{} < T{})>;

template <class To, class From>
PRADA_INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// Adding it rounds a float to a whole number, which is then in the sum's lowest bits.
constexpr float kRounder = 12582912.0f;
constexpr int32_t kRounderBits = 0x4b400000;

// exp(x) = scale * (1 + excess), in two parts so that exp(x) - 1 keeps its digits.
template <class T>
struct Exponential {
  T scale, excess;

  PRADA_INLINE T value() const { return scale + scale * excess; }
  PRADA_INLINE T less_one() const { return (scale - 1.0f) + scale * excess; }
};

// x is clamped to +-80.
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE Exponential<T> exponential(T x) {
  x = Ops::clamp(x, 80.0f);
  const T shifted = Ops::mul_add(x, Ops::splat(1.44269504f), Ops::splat(kRounder));
  const T twos = shifted - kRounder;
  T r = Ops::mul_add(twos, Ops::splat(-0.693359375f), x);  // log 2, in two pieces
  r = Ops::mul_add(twos, Ops::splat(2.12194440e-4f), r);
  T series = Ops::mul_add(Ops::splat(1 / 5040.0f), r, Ops::splat(1 / 720.0f));
  series = Ops::mul_add(series, r, Ops::splat(1 / 120.0f));
  series = Ops::mul_add(series, r, Ops::splat(1 / 24.0f));
  series = Ops::mul_add(series, r, Ops::splat(1 / 6.0f));
  series = Ops::mul_add(series, r, Ops::splat(0.5f));
  const BitsOf<T> exponent = ((same_bits<BitsOf<T>>(shifted) & 255) + 127) & 255;
  return {same_bits<T>(exponent << 23), Ops::mul_add(series * r, r, r)};
}

// log(1 + x) = 2 atanh(x / (2 + x)), for x from -0.5 to 1.
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE T log_one_plus(T x) {
  const T t = Ops::divide(x, x + 2.0f), s = t * t;
  T series = Ops::mul_add(Ops::splat(2 / 13.0f), s, Ops::splat(2 / 11.0f));
  series = Ops::mul_add(series, s, Ops::splat(2 / 9.0f));
  series = Ops::mul_add(series, s, Ops::splat(2 / 7.0f));
  series = Ops::mul_add(series, s, Ops::splat(2 / 5.0f));
  series = Ops::mul_add(series, s, Ops::splat(2 / 3.0f));
  return t * Ops::mul_add(series, s, Ops::splat(2.0f));
}

// Of a finite x's size. Zero gives about -88.
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE T logarithm(T x) {
  const BitsOf<T> bits = same_bits<BitsOf<T>>(x) & 0x7fffffff;
  const BitsOf<T> twos = (bits - 0x3f3504f3) >> 23;  // leaves a factor within sqrt(2) of 1
  const T factor = same_bits<T>(bits - twos * (1 << 23));
  return Ops::mul_add(same_bits<T>(twos + kRounderBits) - kRounder, Ops::splat(0.693147181f),
                      log_one_plus<Ops>(factor - 1.0f));
}

}  // namespace prada
