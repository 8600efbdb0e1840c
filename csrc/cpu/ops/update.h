// The in-place update of all parameters. The compiler vectorises the scalar rules.
#pragma once

#include "core/update.h"

namespace prada::cpu {
namespace {

template <Rule rule>
void update_all(StepFactors factors, const double* __restrict sums, double scale,
                const float* __restrict penalty, float* __restrict m, float* __restrict v,
                float* __restrict theta, int32_t size) {
  for (int32_t i = 0; i < size; ++i) {
    theta[i] = updated<rule>(theta[i], float(sums[i] * scale), penalty[i], m[i], v[i], factors);
  }
}

void update(Rule rule, const StepFactors& factors, const double* sums, double scale,
            const float* penalty, float* m, float* v, float* theta, int32_t size) {
  const auto apply = rule == Rule::kAdam               ? update_all<Rule::kAdam>
                     : rule == Rule::kProximalGradient ? update_all<Rule::kProximalGradient>
                                                       : update_all<Rule::kProximalAdam>;
  apply(factors, sums, scale, penalty, m, v, theta, size);
}

}  // namespace
}  // namespace prada::cpu
