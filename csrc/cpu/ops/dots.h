// Dot products between columns of a chunk, blocked in registers. Each is summed in float32 over at
// most kChunkRows rows and then added to a float64 total.
#pragma once

#include "cpu/ops/vector.h"

namespace prada::cpu {
namespace {

// out[i * out_stride + j] += scale[i] * (column i of a) . b[j], for i < A and j < B.
template <int A, int B>
PRADA_INLINE void add_dot_block(const float* a, const float* const* b, int count,
                                const float* scale, double* out, int64_t out_stride) {
  constexpr int kChains = A * B <= 3 ? 4 : A * B <= 6 ? 2 : 1;  // enough sums to hide the latency
  Vec sum[kChains][A][4] = {};
  for (int row = 0; row < count; row += kChains * kLanes) {
    PRADA_UNROLL for (int c = 0; c < kChains; ++c) {
      const int at = row + c * kLanes;
      Vec left[A];
      PRADA_UNROLL for (int i = 0; i < A; ++i) left[i] = load(a + i * kPitch + at);
      PRADA_UNROLL for (int j = 0; j < B; ++j) {
        const Vec right = load(b[j] + at);
        PRADA_UNROLL for (int i = 0; i < A; ++i) {
          sum[c][i][j] = mul_add(left[i], right, sum[c][i][j]);
        }
      }
    }
  }
  PRADA_UNROLL for (int i = 0; i < A; ++i) {
    Vec* total = sum[0][i];
    PRADA_UNROLL for (int c = 1; c < kChains; ++c) {
      PRADA_UNROLL for (int j = 0; j < B; ++j) total[j] += sum[c][i][j];
    }
    Quad dots = sum_each(total[0], total[1], total[2], total[3]);
    if (scale) dots *= scale[i];
    add_widened<B>(out + i * out_stride, dots);
  }
}

// The same for any number of right-hand columns, given by right(j).
template <int A, class Right>
PRADA_INLINE void add_dots(const float* a, Right right, int rights, int count, const float* scale,
                           double* out, int64_t out_stride) {
  int j = 0;
  for (; j + 4 <= rights; j += 4) {
    const float* b[] = {right(j), right(j + 1), right(j + 2), right(j + 3)};
    add_dot_block<A, 4>(a, b, count, scale, out + j, out_stride);
  }
  const float* b[3] = {};
  for (int k = j; k < rights; ++k) b[k - j] = right(k);
  if (rights - j == 3) add_dot_block<A, 3>(a, b, count, scale, out + j, out_stride);
  if (rights - j == 2) add_dot_block<A, 2>(a, b, count, scale, out + j, out_stride);
  if (rights - j == 1) add_dot_block<A, 1>(a, b, count, scale, out + j, out_stride);
}

}  // namespace
}  // namespace prada::cpu
