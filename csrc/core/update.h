// The update rules for one parameter, and the schedule of a run of steps.
#pragma once

#include <math.h>

#include <cstdint>

#include "core/inline.h"

namespace prada {

enum class Rule : int32_t {
  kAdam,              // Adam, with the L1 subgradient added to the gradient
  kProximalGradient,  // a gradient step, then the weighted soft-threshold
  kProximalAdam,      // an Adam step, then the soft-threshold scaled by that step's size
};

// Steps first .. first + count - 1 of a stage. Step s trains on batch s mod (batches an epoch), and
// the rate falls from `rate` to `final_rate` along half a cosine that is `horizon` steps long.
struct Steps {
  Rule rule;
  int64_t batch, first, count, horizon;
  double rate, final_rate, beta1, beta2, epsilon;
  bool rough_tanh;  // an absolute error of 6e-5 will do
};

struct StepFactors {
  float rate;  // with Adam's bias correction folded in, as TensorFlow 1 does it
  float beta1, beta2, rest1, rest2, epsilon;
};

PRADA_INLINE StepFactors factors_at(const Steps& steps, int64_t step) {
  double rate = steps.final_rate;
  if (steps.rate != steps.final_rate && step < steps.horizon) {
    const double phase = 3.141592653589793 * double(step) / double(steps.horizon);
    rate += (steps.rate - steps.final_rate) * 0.5 * (1 + cos(phase));
  }
  if (steps.rule != Rule::kProximalGradient) {
    const double t = double(step + 1);
    rate *= sqrt(1 - pow(steps.beta2, t)) / (1 - pow(steps.beta1, t));
  }
  return {float(rate),
          float(steps.beta1),
          float(steps.beta2),
          float(1 - steps.beta1),
          float(1 - steps.beta2),
          float(steps.epsilon)};
}

struct RowRange {
  int64_t begin, end;
};

PRADA_INLINE RowRange batch_at(const Steps& steps, int64_t step, int64_t rows) {
  if (steps.batch >= rows) return {0, rows};
  const int64_t begin = step % ((rows + steps.batch - 1) / steps.batch) * steps.batch;
  return {begin, begin + steps.batch < rows ? begin + steps.batch : rows};
}

// The rows that the steps visit, counting repeats.
PRADA_INLINE double rows_visited(const Steps& steps, int64_t rows) {
  const int64_t batch = steps.batch < rows ? steps.batch : rows;
  const int64_t batches = (rows + batch - 1) / batch;
  const int64_t short_ones = (steps.first + steps.count) / batches - steps.first / batches;
  return double(steps.count) * double(batch) - double(short_ones) * double(batches * batch - rows);
}

// Exactly +0 inside the threshold. NaN stays NaN, so that divergence cannot pass for pruning.
PRADA_INLINE float soft_threshold(float value, float threshold) {
  return fabsf(value) <= threshold ? 0.0f : value - copysignf(threshold, value);
}

// Returns the new weight, and updates Adam's moments m and v under the rules that use them.
template <Rule rule>
PRADA_INLINE float updated(float weight, float gradient, float penalty, float& m, float& v,
                           const StepFactors& f) {
  if (rule == Rule::kProximalGradient) {
    return soft_threshold(weight - f.rate * gradient, f.rate * penalty);
  }
  if (rule == Rule::kAdam) gradient += weight == 0.0f ? 0.0f : copysignf(penalty, weight);
  m = f.beta1 * m + f.rest1 * gradient;
  v = f.beta2 * v + f.rest2 * gradient * gradient;
  const float size = f.rate / (sqrtf(v) + f.epsilon);
  const float moved = weight - size * m;
  return rule == Rule::kAdam ? moved : soft_threshold(moved, size * penalty);
}

PRADA_INLINE float updated(Rule rule, float weight, float gradient, float penalty, float& m,
                           float& v, const StepFactors& f) {
  if (rule == Rule::kAdam) return updated<Rule::kAdam>(weight, gradient, penalty, m, v, f);
  if (rule == Rule::kProximalAdam)
    return updated<Rule::kProximalAdam>(weight, gradient, penalty, m, v, f);
  return updated<Rule::kProximalGradient>(weight, gradient, penalty, m, v, f);
}

// A weight outside the mask is not a link, so it is zero.
PRADA_INLINE float masked_threshold(float value, float threshold, bool live) {
  return live ? soft_threshold(value, threshold) : 0.0f;
}

}  // namespace prada
