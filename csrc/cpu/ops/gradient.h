// Forward, loss and backward in one pass, with the activations in cache.
#pragma once

#include "core/loss.h"
#include "cpu/ops/dots.h"
#include "cpu/ops/forward.h"

namespace prada::cpu {
namespace {

// Columns of a chunk's scratch.
struct Backward {
  const float* slope;  // d loss / d prediction
  const float* activations;
  float* delta;  // room for kDotBlock columns
};

// Adds the gradients of U units' links from `from` on. Not inlined, to keep the code small.
template <int U>
__attribute__((noinline)) void further_links(const Program& program, const Chunk& chunk, int unit,
                                             int from, const float* delta, double* sums) {
  const Net& net = program.net;
  const int first = net.link_start[unit], links = net.link_start[unit + 1] - first;
  const auto input = [&](int j) { return chunk.x + program.link_offset[first + j]; };
  const float* w2 = net.theta + net.w2_at() + unit;
  add_dots<U>(delta, input, links, chunk.count, w2, sums + first, links, from);
}

// Backward through U adjacent units that have the same inputs, so each load of x serves them all.
// The first B links are summed along with b1 and w2; only further links need delta to be stored.
template <int U, int B>
void backward(const Program& program, const Chunk& chunk, int unit, const Backward& columns,
              double* sums) {
  const Net& net = program.net;
  const int first = net.link_start[unit], links = net.link_start[unit + 1] - first;
  const float *slope = columns.slope, *activations = columns.activations + int64_t(unit) * kPitch;
  float* delta = columns.delta;
  const float* x[B + 1] = {};
  PRADA_UNROLL for (int j = 0; j < B; ++j) x[j] = chunk.x + program.link_offset[first + j];

  constexpr int kChains = U == 1 ? 2 : 1, kB1 = B, kW2 = B + 1;
  Vec sum[kChains][U][B + 2] = {};
  for (int row = 0; row < chunk.count; row += kChains * kLanes) {
    PRADA_UNROLL for (int c = 0; c < kChains; ++c) {
      const int at = row + c * kLanes;
      const Vec outer = load_once(slope + at);
      Vec inner[U];  // w2 joins after the sum
      PRADA_UNROLL for (int u = 0; u < U; ++u) {
        const Vec activation = load_once(activations + u * kPitch + at);
        const Vec pulled = outer * activation;  // its sum can go to an adder that would be idle
        sum[c][u][kW2] += pulled;
        inner[u] = mul_add(-pulled, activation, outer);
        sum[c][u][kB1] += inner[u];
        if (links > B) store(column(delta, u) + at, inner[u]);
      }
      PRADA_UNROLL for (int j = 0; j < B; ++j) {
        const Vec value = U > 1 ? load_once(x[j] + at) : load(x[j] + at);
        PRADA_UNROLL for (int u = 0; u < U; ++u) {
          sum[c][u][j] = mul_add(inner[u], value, sum[c][u][j]);
        }
      }
    }
  }

  const float* w2 = net.theta + net.w2_at() + unit;
  Vec for_w2[U];
  PRADA_UNROLL for (int u = 0; u < U; ++u) {
    Vec* total = sum[0][u];
    PRADA_UNROLL for (int j = 0; j < B + 2 && kChains == 2; ++j) total[j] += sum[kChains - 1][u][j];
    const Quad totals = sum_each<B == 3 ? 4 : B + 2>(total), scaled = totals * w2[u];
    add_widened<B>(sums + first + u * links, scaled);
    sums[net.b1_at() + unit + u] += double(scaled[kB1]);
    if constexpr (B < 3) sums[net.w2_at() + unit + u] += double(totals[kW2]);
    for_w2[u] = total[kW2];
  }
  if (B == 3) add_widened<U>(sums + net.w2_at() + unit, sum_each<U>(for_w2));
  if (links > B) further_links<U>(program, chunk, unit, B, delta, sums);
}

// Takes along the links that do not fill a block of four, if their sums fit in the registers.
template <int U, int B = 3>
PRADA_INLINE int backward_block(const Program& program, const Chunk& chunk, int unit,
                                const Backward& columns, double* sums) {
  if constexpr (B > 0) {
    const int links = program.net.link_start[unit + 1] - program.net.link_start[unit];
    if (U * (B + 3) + 3 > Simd::kRegisters || links % 4 != B) {
      return backward_block<U, B - 1>(program, chunk, unit, columns, sums);
    }
  }
  backward<U, B>(program, chunk, unit, columns, sums);
  return U;
}

PRADA_INLINE void prefetch_column(uintptr_t address, int count) {
  for (int byte = 0; byte <= count * 4; byte += 64) {
    __builtin_prefetch(reinterpret_cast<const char*>(address + byte), 0, 2);
  }
}

void gradient(const Program& program, const Chunk& chunk, bool rough_tanh, double* sums) {
  const Net& net = program.net;
  float* slope = chunk.scratch;
  float* activations = column(chunk.scratch, kGradientScratch);
  if (rough_tanh) {
    forward<true>(program, chunk, slope, activations);
  } else {
    forward(program, chunk, slope, activations);
  }

  const Loss own_loss = chunk.loss;  // a copy, which no store can alias
  Vec loss_sum{}, slope_sum{};
  for (int row = 0; row < chunk.count; row += kLanes) {
    const Vec score =
        chunk.offset ? load(slope + row) + load(chunk.offset + row) : load(slope + row);
    const auto loss =
        row_loss<Simd>(own_loss, score, load(chunk.y + row), load(chunk.weight + row));
    store(slope + row, loss.slope);
    loss_sum += loss.value;
    slope_sum += loss.slope;
  }
  const Quad totals = sum_each(slope_sum, loss_sum);
  sums[net.b2_at()] += double(totals[0]);
  sums[net.size()] += double(totals[1]);

  const auto input = [&](int k) { return chunk.x + program.linear_offset[k]; };
  add_dots<1>(slope, input, net.linears, chunk.count, nullptr, sums + net.slope_at(), 0);
  const Backward columns{slope, activations, column(chunk.scratch, 1)};
  for (int unit = 0, fetched = 0; unit < net.units;) {
    // A column at a time, so that the misses hide behind the arithmetic.
    if (fetched < chunk.upcoming_columns) prefetch_column(chunk.upcoming[fetched++], chunk.count);
    const int alike = program.run_end[unit] - unit;
    unit += alike >= kDotBlock ? backward_block<kDotBlock>(program, chunk, unit, columns, sums)
            : alike >= 2       ? backward_block<2>(program, chunk, unit, columns, sums)
                               : backward_block<1>(program, chunk, unit, columns, sums);
  }
}

}  // namespace
}  // namespace prada::cpu
