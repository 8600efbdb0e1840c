#include <arm_neon.h>

namespace {
struct Simd {
  using Type = float __attribute__((vector_size(16)));
  static constexpr int kRegisters = 32;
  static Type splat(float value) { return vdupq_n_f32(value); }
  static Type mul_add(Type a, Type b, Type c) { return vfmaq_f32(c, a, b); }
  static Type clamp(Type x, float bound) {
    return vminq_f32(splat(bound), vmaxq_f32(splat(-bound), x));
  }
  static Type divide(Type a, Type b) { return a / b; }
  static Type fold(Type x) { return x; }
};
}  // namespace

#include "cpu/ops/all.h"

const prada::cpu::Kernels prada::cpu::kNeon = kernels_named("neon");
