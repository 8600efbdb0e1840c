// Bundles: tanh units of one term, sixteen at a time, laid out so that the units lie in the lanes.
//
// A link from a category has a weight for each level and unit, and costs one load for each row
// whatever the number of levels. For bundle k and its unit u,
//
//   z = b1[u] + sum over its numbers of w1[u] * x + sum over its categories of table[level][u]
//
// and the bundles' score is the sum of w2[u] * tanh(z). `theta` has 16 columns. A bundle's lines of
// it are b1, w2, one for each number, and then each category's table.
#pragma once

#include "core/update.h"
#include "core/views.h"

namespace prada {

constexpr int kBundleUnits = 16;
constexpr int kMaxBundleLinks = 24;
constexpr int64_t kBundleCost = 320;  // roughly the multiply-adds of one row's score

struct BundleLink {
  int32_t column;
  int32_t levels;  // 0 for a number
  int32_t at;      // its first line of theta
};

struct Bundle {
  int32_t at;                               // the line of b1, which w2 follows
  int32_t first_link, numbers, categories;  // the numbers come first
};

struct Bundles {
  const Bundle* bundle;    // (count,)
  const BundleLink* link;  // (links,)
  float* theta;            // (lines, 16)
  int32_t count, links, lines;
};

// Proximal Adam on the mean loss + sum(decay * theta^2) / 2 + sum(penalty * |w2|), with the rough
// tanh. Step s trains on the rows of batch_at(s), and a short batch counts as if padded.
struct BundleJob {
  Bundles bundles;
  const float* rate;     // (lines,) times the step's
  const float* decay;    // (lines,)
  const float* bound;    // (lines,) on |theta|
  const float* penalty;  // (count, 16)
  float* m;              // (lines, 16), as are the next two
  float* v;
  float* gradient;  // summed since the line's last update; zero at step 0
  Steps steps;
};

// A table waits until its average level has had this many rows. So its updates cost a row at most
// an eighth of a line, and their gradients are not mostly zero.
constexpr int64_t kRowsForALevel = 8;
constexpr float kWarmUpSteps = 40;  // fresh moments say too little to take full steps by

// Returns the steps from one update to the next, for a number too.
PRADA_INLINE int64_t update_period(int32_t levels, int64_t batch) {
  return levels ? (kRowsForALevel * levels + batch - 1) / batch : 1;
}

// For the update that ends `step`, with step + 1 a multiple of `period`. Fewer updates are longer.
PRADA_INLINE StepFactors bundle_factors(Steps steps, int64_t step, int64_t period) {
  steps.horizon /= period;
  StepFactors factors = factors_at(steps, step / period);
  factors.rate *= fminf(float(step + 1) / kWarmUpSteps, 1) * fminf(sqrtf(float(period)), 3);
  return factors;
}

// Turns a gradient that was summed over a period into that of the mean loss.
PRADA_INLINE float gradient_scale(const Steps& steps, int64_t period) {
  return 1 / (float(steps.batch) * float(period));
}

// `gradient` is that of the mean loss.
PRADA_INLINE float updated_in_bundle(float weight, float gradient, float decay, float penalty,
                                     float bound, float& m, float& v, const StepFactors& factors) {
  const float moved =
      updated<Rule::kProximalAdam>(weight, gradient + decay * weight, penalty, m, v, factors);
  return moved > bound ? bound : moved < -bound ? -bound : moved;
}

}  // namespace prada
