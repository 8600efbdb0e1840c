// What all kernels share.
#pragma once

#include "core/tanh.h"
#include "cuda/runtime.cuh"

namespace prada::cuda {

extern __shared__ float4 block_memory[];

constexpr int kWarp = 32, kWarps = kThreads / kWarp;

struct Scalar {
  using Type = float;
  static PRADA_INLINE float splat(float value) { return value; }
  static PRADA_INLINE float mul_add(float a, float b, float c) { return fmaf(a, b, c); }
  static PRADA_INLINE float divide(float a, float b) { return a / b; }
  // fminf and fmaxf would turn NaN into the bound.
  static PRADA_INLINE float clamp(float x, float bound) {
    return fabsf(x) > bound ? copysignf(bound, x) : x;
  }
};

__device__ __forceinline__ float activation(float z) { return rational_tanh<Scalar>(z); }

// NaN gives 1, as a positive NaN does on the CPU.
__device__ __forceinline__ float rough_activation(float z) {
  return rough_rational_tanh<Scalar>(fmaxf(fminf(z, kRoughTanhBound), -kRoughTanhBound));
}

struct Four {
  float at[4];
};

__device__ __forceinline__ Four load_four(const float* from) {
  const float4 v = *reinterpret_cast<const float4*>(from);
  return {{v.x, v.y, v.z, v.w}};
}

// Every lane of the warp must call this, and every lane gets the sum.
__device__ __forceinline__ float warp_sum(float value) {
  for (int distance = kWarp / 2; distance > 0; distance /= 2) {
    value += __shfl_xor_sync(0xffffffffu, value, distance);
  }
  return value;
}

__device__ __forceinline__ int64_t grid_thread() {
  return int64_t(blockIdx.x) * kThreads + threadIdx.x;
}

__device__ __forceinline__ float input_at(const Rows& rows, int64_t row, int64_t column) {
  return rows.x[row * rows.row_stride + column * rows.column_stride];
}

// For a link's input, which may be a lookup.
__device__ __forceinline__ float input_at(const Lookups& lookups, const Rows& rows, int64_t row,
                                          int32_t input) {
  if (input < rows.columns) return input_at(rows, row, input);
  const int32_t lookup = input - int32_t(rows.columns), start = lookups.start[lookup];
  const float code = input_at(rows, row, lookups.column[lookup]);
  return lookups.weights[start + level_in(code, lookups.start[lookup + 1] - start)];
}

// A unit's tanh on one row, straight from global memory.
__device__ __forceinline__ float unit_at(const Net& net, int unit, const Rows& rows, int64_t row) {
  float z = net.theta[net.b1_at() + unit];
  for (int link = net.link_start[unit]; link < net.link_start[unit + 1]; ++link) {
    z = fmaf(net.theta[link], input_at(net.lookups, rows, row, net.link_input[link]), z);
  }
  return activation(z);
}

}  // namespace prada::cuda
