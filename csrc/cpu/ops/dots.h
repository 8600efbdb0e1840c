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
  Vec sum[kChains][A][B] = {};
  for (int row = 0; row < count; row += kChains * kLanes) {
    PRADA_UNROLL for (int c = 0; c < kChains; ++c) {
      const int at = row + c * kLanes;
      Vec left[A];
      PRADA_UNROLL for (int i = 0; i < A; ++i) left[i] =
          B == 1 ? load(a + i * kPitch + at) : load_once(a + i * kPitch + at);
      PRADA_UNROLL for (int j = 0; j < B; ++j) {
        const Vec right = A > 1 ? load_once(b[j] + at) : load(b[j] + at);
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
    Quad dots = sum_each<B>(total);
    if (scale) dots *= scale[i];
    add_widened<B>(out + i * out_stride, dots);
  }
}

// The same for any number of right-hand columns, given by right(j) from j on.
template <int A, int B = 4, class Right>
PRADA_INLINE void add_dots(const float* a, Right right, int rights, int count, const float* scale,
                           double* out, int64_t out_stride, int j = 0) {
  for (; j + B <= rights; j += B) {
    const float* b[B];
    PRADA_UNROLL for (int k = 0; k < B; ++k) b[k] = right(j + k);
    add_dot_block<A, B>(a, b, count, scale, out + j, out_stride);
  }
  if constexpr (B > 1) {
    if (j < rights) add_dots<A, B - 1>(a, right, rights, count, scale, out, out_stride, j);
  }
}

}  // namespace
}  // namespace prada::cpu
