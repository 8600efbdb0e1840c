// All that a kernel knows of a loss. prada_fast/losses has the same losses for the host.
// A row's loss is its weight times its deviance, and a batch's is the mean of its rows'.
#pragma once

#include <math.h>

#include "core/exp.h"
#include "core/inline.h"

namespace prada {

struct Loss {
  enum Kind {
    kSquared,
    kLinear,    // target * score: back-propagates a gradient that autograd has put in the target
    kLogistic,  // also one class of a softmax, with the other classes' scores as the offset
    kTweedie,   // with a log link. Power 1 is Poisson's, and power 2 the gamma distribution's.
    kQuantile,  // the pinball loss, with its corner rounded
  };
  Kind kind = kSquared;
  float shape = 0;  // the power, from 1 to 2, or the quantile
  float width = 0;  // of the rounded corner
};

// Beyond this, a log link's deviance rises in a straight line or stays, so nothing overflows.
constexpr float kMaxLogMean = 30;
// Keeps a working residual finite. Rows with less are certain either way.
constexpr float kMinCurvature = 1e-12f;

template <class T>
struct RowLoss {
  T value;
  T slope;  // d value / d score
};

// log(1 + exp(x / width)) * width - target * x
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE RowLoss<T> rounded_corner(T x, T target, float width) {
  const auto above = x > T{};
  const T size = above ? x : -x, wrong = above ? 1.0f - target : target;
  const T odds = exponential<Ops>(size * (-1 / width)).value();
  const T slope = wrong - Ops::divide(odds, odds + 1.0f);
  return {Ops::mul_add(log_one_plus<Ops>(odds), Ops::splat(width), wrong * size),
          above ? slope : -slope};
}

// Half the deviance is (mean^a - y^a) / a + (y mean^-b - y^a) / b, for a = 2 - power and
// b = power - 1. Each difference is its larger part times 1 - exp(-a |log(mean / y)|), or the
// same with b. That cannot overflow, and has the right limit where a or b vanishes.
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE RowLoss<T> tweedie(T score, T y, float power) {
  const float a = fmaxf(2 - power, 1e-12f), b = fmaxf(power - 1, 1e-12f);
  const T log_mean = Ops::clamp(score, kMaxLogMean), log_y = logarithm<Ops>(y);
  const auto positive = y > T{};
  const T gap = positive ? log_mean - log_y : Ops::splat(1e20f);
  const auto above = gap > T{};
  const T of_mean = exponential<Ops>(log_mean * a).value();
  const T of_both = y * exponential<Ops>(log_mean * -b).value();
  const T of_y = positive ? exponential<Ops>(log_y * a).value() : T{};
  const T distance = above ? -gap : gap;
  const T first = (above ? -of_mean : of_y) * exponential<Ops>(distance * a).less_one();
  const T second = (above ? of_y : -of_both) * exponential<Ops>(distance * b).less_one();
  const T slope = of_mean - of_both, beyond = slope * (score - log_mean);
  return {first * (1 / a) + second * (1 / b) + (beyond < T{} ? T{} : beyond), slope};
}

// Ops is as in core/tanh.h. `score` includes any offset.
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE RowLoss<T> row_loss(const Loss& loss, T score, T target, T weight) {
  if (loss.kind == Loss::kLinear) return {weight * target * score, weight * target};
  if (loss.kind == Loss::kSquared) {
    const T error = score - target;
    const T weighted = weight * error;
    return {weighted * error, weighted + weighted};
  }
  const RowLoss<T> half =
      loss.kind == Loss::kLogistic ? rounded_corner<Ops>(score, target, 1)
      : loss.kind == Loss::kTweedie
          ? tweedie<Ops>(score, target, loss.shape)
          : rounded_corner<Ops>(score - target, Ops::splat(loss.shape), loss.width);
  return {(weight + weight) * half.value, (weight + weight) * half.slope};
}

// A row of the weighted least-squares problem that a Gauss-Newton step solves.
struct WorkingRow {
  float root_weight;  // sqrt(weight * curvature)
  float residual;     // -gradient / curvature
};

// T is float or double. kLinear has no curvature, so the bindings keep it from here.
template <class T>
PRADA_INLINE WorkingRow working_row(const Loss& loss, T score, float target, float weight) {
  if (loss.kind == Loss::kSquared) return {sqrtf(weight), float(target - score)};
  float gradient, curvature;
  if (loss.kind == Loss::kTweedie) {
    const float log_mean = fminf(fmaxf(float(score), -kMaxLogMean), kMaxLogMean);
    curvature = expf((2 - loss.shape) * log_mean);
    gradient = curvature - target * expf((1 - loss.shape) * log_mean);
  } else if (loss.kind == Loss::kLogistic) {
    const float odds = expf(-fabsf(float(score))), lesser = odds / (1 + odds);
    curvature = lesser * (1 - lesser);
    gradient = score > 0 ? (1 - target) - lesser : lesser - target;
  } else {
    // That of the parabola which touches the loss here and lies above it everywhere.
    const float residual = float(score - target), slope = tanhf(residual / (2 * loss.width)) / 2;
    curvature = fabsf(slope) > 1e-4f ? slope / residual : 0.25f / loss.width;
    gradient = slope + (0.5f - loss.shape);
  }
  curvature = fmaxf(curvature, kMinCurvature);
  return {sqrtf(weight * curvature), -gradient / curvature};
}

}  // namespace prada
