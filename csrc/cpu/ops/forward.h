// The forward pass, prediction and input gradients.
#pragma once

#include "core/tanh.h"
#include "cpu/ops/rough_tanh.h"
#include "cpu/ops/vector.h"

namespace prada::cpu {
namespace {

// a = tanh(b1 + w1 . x) for R vectors of rows from x on, and U adjacent units with the same inputs.
template <bool kRough = false, int U, int R>
PRADA_INLINE void activate(const Program& program, int unit, const float* x, Vec (&a)[U][R]) {
  const Net& net = program.net;
  const int first = net.link_start[unit], links = net.link_start[unit + 1] - first;
  PRADA_UNROLL for (int u = 0; u < U; ++u) {
    PRADA_UNROLL for (int r = 0; r < R; ++r) a[u][r] = splat(net.theta[net.b1_at() + unit + u]);
  }
  const float* w1 = net.theta + first;
  const int64_t* offset = program.link_offset + first;
  for (int64_t link = 0; link < links; ++link) {
    const float* input = opaque(x + offset[link]);
    Vec weight[U];
    PRADA_UNROLL for (int u = 0; u < U; ++u) weight[u] = splat(w1[u * int64_t(links) + link]);
    PRADA_UNROLL for (int r = 0; r < R; ++r) {
      const Vec value = U > 1 ? load_once(input + r * kLanes) : load(input + r * kLanes);
      PRADA_UNROLL for (int u = 0; u < U; ++u) a[u][r] = mul_add(weight[u], value, a[u][r]);
    }
  }
  PRADA_UNROLL for (int u = 0; u < U; ++u) {
    PRADA_UNROLL for (int r = 0; r < R; ++r) {
      a[u][r] = kRough ? rough_tanh(a[u][r]) : rational_tanh<Simd>(a[u][r]);
    }
  }
}

// to += factor * from
PRADA_INLINE void add_scaled(float* to, float factor, const float* from, int count) {
  for (int row = 0; row < count; row += kLanes) {
    store(to + row, mul_add(splat(factor), load(from + row), load(to + row)));
  }
}

PRADA_INLINE void fill(float* to, float value, int count) {
  for (int row = 0; row < count; row += kLanes) store(to + row, splat(value));
}

// Adds units [first, last) to `sum`. With kKeep, column u of `activations` gets unit u's tanh.
template <bool kKeep, bool kRough = false>
PRADA_INLINE void add_units(const Program& program, const Chunk& chunk, int first, int last,
                            float* sum, float* activations) {
  const float* w2 = program.net.theta + program.net.w2_at();
  for_each_strip(chunk.count, [&](auto vectors, int row) {
    constexpr int R = vectors.value;
    const auto add_block = [&](auto units, int unit) __attribute__((always_inline)) {
      constexpr int U = units.value;
      Vec a[U][R];
      activate<kRough>(program, unit, chunk.x + row, a);
      float* total = opaque(sum + row);
      float* kept = kKeep ? opaque(column(activations, unit) + row) : nullptr;
      PRADA_UNROLL for (int r = 0; r < R; ++r) {
        Vec value = load(total + r * kLanes);
        PRADA_UNROLL for (int u = 0; u < U; ++u) {
          if (kKeep) store(column(kept, u) + r * kLanes, a[u][r]);
          value = mul_add(splat(w2[unit + u]), a[u][r], value);
        }
        store(total + r * kLanes, value);
      }
      return U;
    };
    for (int unit = first; unit < last;) {
      const int end = last < program.run_end[unit] ? last : program.run_end[unit];
      const bool shares = kForwardBlock > 1 && unit + kForwardBlock <= end;
      unit += shares ? add_block(Count<kForwardBlock>{}, unit) : add_block(Count<1>{}, unit);
    }
  });
}

// prediction = f(x), keeping every unit's tanh in `activations`.
template <bool kRough = false>
PRADA_INLINE void forward(const Program& program, const Chunk& chunk, float* prediction,
                          float* activations) {
  const Net& net = program.net;
  fill(prediction, net.theta[net.b2_at()], chunk.count);
  for (int k = 0; k < net.linears; ++k) {
    add_scaled(prediction, net.theta[net.slope_at() + k], chunk.x + program.linear_offset[k],
               chunk.count);
  }
  add_units<true, kRough>(program, chunk, 0, net.units, prediction, activations);
}

// Units with the same inputs are summed in float32 and those sums in float64, so the separate
// outputs add up to the whole prediction to float64 rounding.
void predict(const Program& program, const Chunk& chunk, const int32_t* output_of, double* out) {
  const Net& net = program.net;
  float* sum = chunk.scratch;
  const auto output = [&](int term) { return output_of ? output_of[term] : 0; };
  for (int first = 0, last; first < net.units; first = last) {
    last = first + 1;
    while (last < program.run_end[first] && output(last) == output(first)) ++last;
    fill(sum, 0, chunk.count);
    add_units<false>(program, chunk, first, last, sum, nullptr);
    double* to = out + int64_t(output(first)) * kPitch;
    for (int row = 0; row < chunk.count; ++row) to[row] += double(sum[row]);
  }
  for (int k = 0; k < net.linears; ++k) {
    const double slope = net.theta[net.slope_at() + k];
    const float* input = chunk.x + program.linear_offset[k];
    double* to = out + int64_t(output(net.units + k)) * kPitch;
    for (int row = 0; row < chunk.count; ++row) to[row] += slope * double(input[row]);
  }
}

void input_gradients(const Program& program, const Chunk& chunk) {
  const Net& net = program.net;
  for (int k = 0; k < net.linears; ++k) {
    float* to = chunk.scratch + program.linear_offset[k];
    for (int row = 0; row < chunk.count; ++row) to[row] += net.theta[net.slope_at() + k];
  }
  for_each_strip(chunk.count, [&](auto vectors, int row) {
    constexpr int R = vectors.value;
    for (int unit = 0; unit < net.units; ++unit) {
      Vec a[1][R];
      activate(program, unit, chunk.x + row, a);
      Vec* z = a[0];
      PRADA_UNROLL for (int r = 0; r < R; ++r) {
        z[r] = mul_add(-z[r], z[r], splat(1)) * net.theta[net.w2_at() + unit];
      }
      for (int link = net.link_start[unit]; link < net.link_start[unit + 1]; ++link) {
        const Vec weight = splat(net.theta[link]);
        float* to = opaque(chunk.scratch + program.link_offset[link] + row);
        PRADA_UNROLL for (int r = 0; r < R; ++r) {
          store(to + r * kLanes, mul_add(weight, z[r], load(to + r * kLanes)));
        }
      }
    }
  });
}

}  // namespace
}  // namespace prada::cpu
