// Forward, backward and update for bundles. A vector holds units here, and not rows.
#pragma once

#include "core/bundles.h"
#include "cpu/ops/rough_tanh.h"
#include "cpu/ops/vector.h"

namespace prada::cpu {
namespace {

constexpr int kSlices = kBundleUnits / kLanes;  // vectors in a line of theta
constexpr int kAny = -1;                        // in place of a count that is known when compiling

// A bundle's inputs for one strip, padded with zeros. A level is given as its offset in the table.
struct StripInputs {
  union alignas(64) Column {
    float number[kStripRows];
    int32_t offset[kStripRows];
  } column[kMaxBundleLinks];

  PRADA_INLINE StripInputs(const Bundle& bundle, const BundleLink* link, const Strip& strip) {
    for (int j = 0; j < bundle.numbers + bundle.categories; ++j) {
      const float* from = strip.x + link[j].column * strip.column_stride;
      alignas(64) float padded[kStripRows];
      if (strip.count < kStripRows) {
        for (int i = 0; i < kStripRows; ++i) padded[i] = i < strip.count ? from[i] : 0;
        from = padded;
      }
      if (const int32_t levels = link[j].levels) {
        for (int i = 0; i < kStripRows; ++i) {
          column[j].offset[i] = level_in(from[i], levels) * kBundleUnits;
        }
      } else {
        __builtin_memcpy(column[j].number, from, sizeof(padded));
      }
    }
  }
};

// Calls body(Count<numbers>, Count<categories>), with kAny for both if the shape is a rare one.
template <int N = 4, int C = 2, class Body>
PRADA_INLINE void with_shape(const Bundle& bundle, Body body) {
  if constexpr (C < 0) {
    body(Count<kAny>{}, Count<kAny>{});
  } else if (bundle.numbers == N && bundle.categories == C) {
    body(Count<N>{}, Count<C>{});
  } else {
    with_shape<N ? N - 1 : 4, N ? C : C - 1>(bundle, body);
  }
}

template <int N, int C>
void add_bundle(const Bundle& bundle, const BundleLink* link, const float* theta,
                const StripInputs& inputs, Vec* __restrict kept, Vec* __restrict sums) {
  const int numbers = N == kAny ? bundle.numbers : N;
  const int categories = C == kAny ? bundle.categories : C;
  const Vec b1 = load(theta + bundle.at * kBundleUnits);
  const Vec w2 = load(theta + (bundle.at + 1) * kBundleUnits);
  Vec w1[kMaxBundleLinks];
  const float* table[kMaxBundleLinks];
  for (int j = 0; j < numbers; ++j) w1[j] = load(theta + link[j].at * kBundleUnits);
  for (int j = 0; j < categories; ++j) table[j] = theta + link[numbers + j].at * kBundleUnits;
  constexpr int R = 4;  // independent rows, to hide the tanh's latency
  for (int row = 0; row < kStripRows; row += R) {
    Vec z[R] = {b1, b1, b1, b1};
    for (int j = 0; j < numbers; ++j) {
      PRADA_UNROLL for (int r = 0; r < R; ++r) {
        z[r] = mul_add(splat(inputs.column[j].number[row + r]), w1[j], z[r]);
      }
    }
    for (int j = 0; j < categories; ++j) {
      PRADA_UNROLL for (int r = 0; r < R; ++r) {
        z[r] += load(table[j] + inputs.column[numbers + j].offset[row + r]);
      }
    }
    PRADA_UNROLL for (int r = 0; r < R; ++r) {
      const int at = row + r;
      kept[at] = rough_tanh(z[r]);
      sums[at] = mul_add(kept[at], w2, sums[at]);
    }
  }
}

void bundle_forward(const Bundles& bundles, int first, int last, const Strip& strip,
                    float* activations, float* scores) {
  Vec sums[kStripRows];
  // As `= {}` this would be a string instruction, which takes three times as long.
  for (int row = 0; row < kStripRows; ++row) *opaque(sums + row) = Vec{};
  Vec* kept = reinterpret_cast<Vec*>(activations);
  for (int k = first; k < last; ++k) {
    const Bundle& bundle = bundles.bundle[k];
    const BundleLink* link = bundles.link + bundle.first_link;
    const StripInputs inputs(bundle, link, strip);
    for (int slice = 0; slice < kSlices; ++slice, kept += kStripRows) {
      with_shape(bundle, [&](auto numbers, auto categories) {
        add_bundle<numbers.value, categories.value>(bundle, link, bundles.theta + slice * kLanes,
                                                    inputs, kept, sums);
      });
    }
  }
  for (int row = 0; row < kStripRows; row += 4) {
    const Quad totals = sum_each<4>(sums + row);
    __builtin_memcpy(scores + row, &totals, sizeof(totals));
  }
}

template <int N, int C>
void back_through_bundle(const Bundle& bundle, const BundleLink* link, const float* theta,
                         const StripInputs& inputs, const Vec* kept, const float* slope,
                         float* gradient) {
  const int numbers = N == kAny ? bundle.numbers : N;
  const int categories = C == kAny ? bundle.categories : C;
  const Vec w2 = load(theta + (bundle.at + 1) * kBundleUnits);
  constexpr int kChains = Simd::kRegisters >= 32 ? 2 : 1;
  Vec for_b1[kChains] = {}, for_w2[kChains] = {}, for_w1[kChains][kMaxBundleLinks];
  float* table[kMaxBundleLinks];
  for (int j = 0; j < kChains * numbers; ++j) for_w1[j % kChains][j / kChains] = Vec{};
  for (int j = 0; j < categories; ++j) table[j] = gradient + link[numbers + j].at * kBundleUnits;
  for (int first = 0; first < kStripRows; first += kChains) {
    PRADA_UNROLL for (int c = 0; c < kChains; ++c) {
      const int row = first + c;
      const Vec outer = splat(slope[row]), activation = kept[row], pulled = outer * activation;
      const Vec inner = mul_add(-pulled, activation, outer);  // w2 joins after the sum
      for_w2[c] += pulled;
      for_b1[c] += inner;
      for (int j = 0; j < numbers; ++j) {
        for_w1[c][j] = mul_add(splat(inputs.column[j].number[row]), inner, for_w1[c][j]);
      }
      for (int j = 0; j < categories; ++j) {
        float* to = table[j] + inputs.column[numbers + j].offset[row];
        store(to, mul_add(inner, w2, load(to)));
      }
    }
  }
  const auto add = [&](int32_t line, Vec sum, Vec factor) {
    store(gradient + line * kBundleUnits,
          mul_add(sum, factor, load(gradient + line * kBundleUnits)));
  };
  for (int c = 0; c < kChains; ++c) {
    add(bundle.at, for_b1[c], w2);
    add(bundle.at + 1, for_w2[c], splat(1));
    for (int j = 0; j < numbers; ++j) add(link[j].at, for_w1[c][j], w2);
  }
}

void bundle_backward(const Bundles& bundles, int first, int last, const Strip& strip,
                     const float* activations, const float* slope, float* gradient) {
  const Vec* kept = reinterpret_cast<const Vec*>(activations);
  for (int k = first; k < last; ++k) {
    const Bundle& bundle = bundles.bundle[k];
    const BundleLink* link = bundles.link + bundle.first_link;
    const StripInputs inputs(bundle, link, strip);
    for (int slice = 0; slice < kSlices; ++slice, kept += kStripRows) {
      with_shape(bundle, [&](auto numbers, auto categories) {
        back_through_bundle<numbers.value, categories.value>(
            bundle, link, bundles.theta + slice * kLanes, inputs, kept, slope,
            gradient + slice * kLanes);
      });
    }
  }
}

void strip_slopes(const Loss& loss, const float* y, const float* weight, float* scores) {
  const Loss own_loss = loss;  // a copy, which no store can alias
  for (int row = 0; row < kStripRows; row += kLanes) {
    const auto found =
        row_loss<Simd>(own_loss, load(scores + row), load(y + row), load(weight + row));
    store(scores + row, found.slope);
  }
}

PRADA_INLINE void update_line(StepFactors factors, float scale, float decay, float bound,
                              const float* __restrict penalty, float* __restrict theta,
                              float* __restrict m, float* __restrict v,
                              float* __restrict gradient) {
#pragma GCC unroll 1  // unrolled, it would not be vectorised
  for (int u = 0; u < kBundleUnits; ++u) {
    theta[u] = updated_in_bundle(theta[u], scale * gradient[u], decay, penalty[u], bound, m[u],
                                 v[u], factors);
    gradient[u] = 0;
  }
}

void bundle_update(const BundleJob& job, int first, int last, int64_t step) {
  static constexpr float kNoPenalty[kBundleUnits] = {};
  const auto update = [&](int32_t at, int32_t lines, const float* penalty, int64_t period,
                          const StepFactors& shared) {
    const float scale = gradient_scale(job.steps, period);
    for (int32_t line = at; line < at + lines; ++line) {
      StepFactors factors = shared;
      factors.rate *= job.rate[line];
      const int32_t start = line * kBundleUnits;
      update_line(factors, scale, job.decay[line], job.bound[line], penalty,
                  job.bundles.theta + start, job.m + start, job.v + start, job.gradient + start);
    }
  };
  const StepFactors each_step = bundle_factors(job.steps, step, 1);
  for (int k = first; k < last; ++k) {
    const Bundle& bundle = job.bundles.bundle[k];
    update(bundle.at, 1, kNoPenalty, 1, each_step);
    update(bundle.at + 1, 1, job.penalty + k * kBundleUnits, 1, each_step);
    update(bundle.at + 2, bundle.numbers, kNoPenalty, 1, each_step);
    for (int j = 0; j < bundle.categories; ++j) {
      const BundleLink& link = job.bundles.link[bundle.first_link + bundle.numbers + j];
      const int64_t period = update_period(link.levels, job.steps.batch);
      if ((step + 1) % period) continue;
      update(link.at, link.levels, kNoPenalty, period,
             period == 1 ? each_step : bundle_factors(job.steps, step, period));
    }
  }
}

}  // namespace
}  // namespace prada::cpu
