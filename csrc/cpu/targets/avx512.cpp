#include <immintrin.h>

namespace {
struct Simd {
  using Type = float __attribute__((vector_size(64)));
  static constexpr int kRegisters = 32;
  static Type splat(float value) { return _mm512_set1_ps(value); }
  static Type mul_add(Type a, Type b, Type c) { return _mm512_fmadd_ps(a, b, c); }
  // min and max return their second operand when either is NaN. The all-lanes mask compiles away;
  // GCC 12 warns about its own unmasked forms.
  static Type clamp(Type x, float bound) {
    return _mm512_maskz_min_ps(0xffff, splat(bound), _mm512_maskz_max_ps(0xffff, splat(-bound), x));
  }
  // On Skylake the divider would set the pace. One Newton step leaves an error of 2^-28, before
  // the rounding, and this order of signs keeps -0.
  static Type divide(Type a, Type b) {
    const Type inverse = _mm512_maskz_rcp14_ps(0xffff, b), rough = a * inverse;
    return _mm512_fnmadd_ps(_mm512_fmsub_ps(rough, b, a), inverse, rough);
  }
  static auto fold(Type x) {
    const auto half = __builtin_shufflevector(x, x, 0, 1, 2, 3, 4, 5, 6, 7) +
                      __builtin_shufflevector(x, x, 8, 9, 10, 11, 12, 13, 14, 15);
    return __builtin_shufflevector(half, half, 0, 1, 2, 3) +
           __builtin_shufflevector(half, half, 4, 5, 6, 7);
  }
};
}  // namespace

#include "cpu/ops/all.h"

const prada::cpu::Kernels prada::cpu::kAvx512 = kernels_named("avx512");
