// tanh as an odd minimax rational function of degree 7 over 8.
//
// Absolute and relative error are under 6e-7 for every float, with or without fused multiply-add.
// The sign of zero is kept, |x| >= 8 gives exactly +-1, and NaN stays NaN.
#pragma once

#include "core/inline.h"

namespace prada {

// Ops gives the type (float or a vector), splat, mul_add, divide, and a clamp that passes NaN
// through.
template <class Ops>
PRADA_INLINE typename Ops::Type rational_tanh(typename Ops::Type x) {
  x = Ops::clamp(x, 8.0f);
  const auto s = x * x;
  auto p = Ops::mul_add(Ops::splat(4.738091278e+01f), s, Ops::splat(1.255080078e+04f));
  p = Ops::mul_add(p, s, Ops::splat(5.559108125e+05f));
  p = Ops::mul_add(p, s, Ops::splat(4.313774000e+06f));
  auto q = Ops::mul_add(s + Ops::splat(1.004324219e+03f), s, Ops::splat(1.020001328e+05f));
  q = Ops::mul_add(q, s, Ops::splat(1.993828875e+06f));
  q = Ops::mul_add(q, s, Ops::splat(4.313774000e+06f));
  return Ops::divide(x * p, q);
}

constexpr float kRoughTanhBound = 5.2f;

// A cheaper one, of degree 5 over 4, for an x that the caller has clamped to that bound. The
// absolute error is under 6e-5 and the relative error under 3e-4.
template <class Ops>
PRADA_INLINE typename Ops::Type rough_rational_tanh(typename Ops::Type x) {
  const auto s = x * x;
  const auto p = Ops::mul_add(s + Ops::splat(1.589724274e+02f), s, Ops::splat(1.572911987e+03f));
  const auto q = Ops::mul_add(Ops::splat(1.957164764e+01f), s, Ops::splat(6.823560791e+02f));
  return Ops::divide(x * p, Ops::mul_add(q, s, Ops::splat(1.573280518e+03f)));
}

}  // namespace prada
