// Forward, loss and backward in one pass, with the activations in cache.
#pragma once

#include "core/loss.h"
#include "cpu/ops/dots.h"
#include "cpu/ops/forward.h"

namespace prada::cpu {
namespace {

// Backward through U adjacent units that have the same inputs, so each load of x serves them all.
// `slope` is d loss / d prediction; `delta` is room for U columns.
template <int U>
PRADA_INLINE void backward(const Program& program, const Chunk& chunk, int unit, const float* slope,
                           const float* activations, float* delta, double* sums) {
  const Net& net = program.net;
  const float* w2 = net.theta + net.w2_at() + unit;
  constexpr int kChains = U == 1 ? 2 : 1;
  Vec for_w2[kChains][U] = {}, for_b1[kChains][U] = {};
  for (int row = 0; row < chunk.count; row += kChains * kLanes) {
    PRADA_UNROLL for (int c = 0; c < kChains; ++c) {
      const int at = row + c * kLanes;
      const Vec outer = load(slope + at);
      PRADA_UNROLL for (int u = 0; u < U; ++u) {
        const Vec activation = load_once(activations + int64_t(unit + u) * kPitch + at);
        for_w2[c][u] = mul_add(outer, activation, for_w2[c][u]);
        const Vec inner = outer * mul_add(-activation, activation, splat(1));  // w2 joins later
        store(column(delta, u) + at, inner);
        for_b1[c][u] += inner;
      }
    }
  }
  if constexpr (U == 1) {
    const Quad totals = sum_each(for_w2[0][0] + for_w2[1][0], for_b1[0][0] + for_b1[1][0]);
    sums[net.w2_at() + unit] += double(totals[0]);
    sums[net.b1_at() + unit] += double(totals[1] * w2[0]);
  } else {
    Quad outputs{};
    __builtin_memcpy(&outputs, w2, U * sizeof(float));
    add_widened<U>(sums + net.w2_at() + unit, sum_each<U>(for_w2[0]));
    add_widened<U>(sums + net.b1_at() + unit, sum_each<U>(for_b1[0]) * outputs);
  }
  const int first = net.link_start[unit], links = net.link_start[unit + 1] - first;
  const auto input = [&](int j) { return chunk.x + program.link_offset[first + j]; };
  add_dots<U>(delta, input, links, chunk.count, w2, sums + first, links);
}

PRADA_INLINE void prefetch_column(uintptr_t address) {
  for (int byte = 0; byte <= kChunkRows * 4; byte += 64) {
    __builtin_prefetch(reinterpret_cast<const char*>(address + byte), 0, 2);
  }
}

void gradient(const Program& program, const Chunk& chunk, double* sums) {
  const Net& net = program.net;
  float* slope = chunk.scratch;
  float* delta = column(chunk.scratch, 1);
  float* activations = column(chunk.scratch, kGradientScratch);
  forward(program, chunk, slope, activations);

  Vec loss_sum{}, slope_sum{};
  for (int row = 0; row < chunk.count; row += kLanes) {
    const auto loss =
        row_loss(chunk.loss, load(slope + row), load(chunk.y + row), load(chunk.weight + row));
    store(slope + row, loss.slope);
    loss_sum += loss.value;
    slope_sum += loss.slope;
  }
  const Quad totals = sum_each(slope_sum, loss_sum);
  sums[net.b2_at()] += double(totals[0]);
  sums[net.size()] += double(totals[1]);

  const auto input = [&](int k) { return chunk.x + program.linear_offset[k]; };
  add_dots<1>(slope, input, net.linears, chunk.count, nullptr, sums + net.slope_at(), 0);
  for (int unit = 0, fetched = 0; unit < net.units;) {
    // A column at a time, so that the misses hide behind the arithmetic.
    if (fetched < chunk.upcoming_columns) prefetch_column(chunk.upcoming[fetched++]);
    if (program.run_end[unit] - unit >= kDotBlock) {
      backward<kDotBlock>(program, chunk, unit, slope, activations, delta, sums);
      unit += kDotBlock;
    } else if (program.run_end[unit] - unit >= 2) {
      backward<2>(program, chunk, unit, slope, activations, delta, sums);
      unit += 2;
    } else {
      backward<1>(program, chunk, unit, slope, activations, delta, sums);
      unit += 1;
    }
  }
}

}  // namespace
}  // namespace prada::cpu
