#include <immintrin.h>

namespace {
struct Simd {
  using Type = float __attribute__((vector_size(32)));
  static constexpr int kRegisters = 16;
  static Type splat(float value) { return _mm256_set1_ps(value); }
  static Type mul_add(Type a, Type b, Type c) { return _mm256_fmadd_ps(a, b, c); }
  // min and max return their second operand when either is NaN.
  static Type clamp(Type x, float bound) {
    return _mm256_min_ps(splat(bound), _mm256_max_ps(splat(-bound), x));
  }
  static Type divide(Type a, Type b) { return a / b; }
  static auto fold(Type x) { return _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1); }
};
}  // namespace

#include "cpu/ops/all.h"

const prada::cpu::Kernels prada::cpu::kAvx2 = kernels_named("avx2");
