// Products between columns of the Jacobian, which exists only for one chunk at a time.
#pragma once

#include "cpu/ops/dots.h"
#include "cpu/ops/forward.h"

namespace prada::cpu {
namespace {

// to = a * b
void multiply(float* to, const float* a, const float* b, int count) {
  for (int row = 0; row < count; row += kLanes) store(to + row, load(a + row) * load(b + row));
}

void jacobian(const Program& program, const Chunk& chunk, float* out) {
  const Net& net = program.net;
  const int count = chunk.count;
  float* root_weight = column(out, net.b2_at());
  float* residual = column(out, net.size());
  forward(program, chunk, residual, column(out, net.w2_at()));
  for (int row = 0; row < count; ++row) {
    const float score = chunk.offset ? residual[row] + chunk.offset[row] : residual[row];
    const WorkingRow working = working_row(chunk.loss, score, chunk.y[row], chunk.weight[row]);
    root_weight[row] = working.root_weight;
    residual[row] = working.root_weight * working.residual;
  }
  for (int k = 0; k < net.linears; ++k) {
    multiply(column(out, net.slope_at() + k), root_weight, chunk.x + program.linear_offset[k],
             count);
  }
  for (int unit = 0; unit < net.units; ++unit) {
    float* for_w2 = column(out, net.w2_at() + unit);
    float* for_b1 = column(out, net.b1_at() + unit);
    const Vec w2 = splat(net.theta[net.w2_at() + unit]);
    for (int row = 0; row < count; row += kLanes) {
      const Vec activation = load(for_w2 + row), root = load(root_weight + row);
      store(for_w2 + row, root * activation);
      store(for_b1 + row, root * w2 * mul_add(-activation, activation, splat(1)));
    }
    for (int link = net.link_start[unit]; link < net.link_start[unit + 1]; ++link) {
      multiply(column(out, link), for_b1, chunk.x + program.link_offset[link], count);
    }
  }
}

void term_columns(const Program& program, const Chunk& chunk, const float* root_weight,
                  float* out) {
  const Net& net = program.net;
  for (int unit = 0; unit < net.units; ++unit) {
    for_each_strip(chunk.count, [&](auto vectors, int row) {
      constexpr int R = vectors.value;
      Vec a[1][R];
      activate(program, unit, chunk.x + row, a);
      float* to = opaque(column(out, unit) + row);
      PRADA_UNROLL for (int r = 0; r < R; ++r) {
        store(to + r * kLanes, a[0][r] * load(root_weight + row + r * kLanes));
      }
    });
  }
  for (int k = 0; k < net.linears; ++k) {
    multiply(column(out, net.units + k), root_weight, chunk.x + program.linear_offset[k],
             chunk.count);
  }
}

// to[j] = sum over i of mixture[j * inputs + i] * from[i], for J columns j and one strip of rows.
template <int J>
PRADA_INLINE void mix_strip(const float* from, int inputs, const float* mixture, float* to) {
  constexpr int R = Simd::kRegisters / 8;
  Vec sum[J][R] = {};
  for (int64_t i = 0; i < inputs; ++i) {
    Vec value[R];
    PRADA_UNROLL for (int r = 0; r < R; ++r) value[r] = load_once(from + i * kPitch + r * kLanes);
    PRADA_UNROLL for (int j = 0; j < J; ++j) {
      const Vec share = splat(mixture[j * int64_t(inputs) + i]);
      PRADA_UNROLL for (int r = 0; r < R; ++r) sum[j][r] = mul_add(share, value[r], sum[j][r]);
    }
  }
  PRADA_UNROLL for (int j = 0; j < J; ++j) {
    PRADA_UNROLL for (int r = 0; r < R; ++r) store(column(to, j) + r * kLanes, sum[j][r]);
  }
}

void mix(const float* from, int inputs, const float* mixture, int outputs, int count, float* to) {
  for (int row = 0; row < count; row += Simd::kRegisters / 8 * kLanes) {
    int64_t j = 0;
    for (; j + 6 <= outputs; j += 6) {
      mix_strip<6>(from + row, inputs, mixture + j * inputs, column(to, j) + row);
    }
    for (; j + 2 <= outputs; j += 2) {
      mix_strip<2>(from + row, inputs, mixture + j * inputs, column(to, j) + row);
    }
    if (j < outputs) mix_strip<1>(from + row, inputs, mixture + j * inputs, column(to, j) + row);
  }
}

void add_products(const float* left, int lefts, const float* right, int rights, int count,
                  double* out, int64_t out_stride) {
  // So many right-hand columns stay in L1 while the left ones stream past.
  const int most = count > kChunkRows / 2 ? 8 : 16;
  for (int j = 0; j < rights; j += most) {
    const int width = rights - j < most ? rights - j : most;
    const auto panel = [&](int k) { return right + int64_t(j + k) * kPitch; };
    int64_t i = left == right ? j : 0;
    for (; i + kDotBlock <= lefts; i += kDotBlock) {
      add_dots<kDotBlock>(left + i * kPitch, panel, width, count, nullptr, out + i * out_stride + j,
                          out_stride);
    }
    for (; i < lefts; ++i) {
      add_dots<1>(left + i * kPitch, panel, width, count, nullptr, out + i * out_stride + j, 0);
    }
  }
}

}  // namespace
}  // namespace prada::cpu
