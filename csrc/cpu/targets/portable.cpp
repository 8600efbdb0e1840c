// No intrinsics: the compiler maps these vectors to whatever every CPU of the platform has.
namespace {
struct Simd {
  using Type = float __attribute__((vector_size(16)));
  static constexpr int kRegisters = 16;
  static Type splat(float value) { return Type{value, value, value, value}; }
  static Type mul_add(Type a, Type b, Type c) { return a * b + c; }
  static Type clamp(Type x, float bound) {
    x = x < splat(-bound) ? splat(-bound) : x;
    return x > splat(bound) ? splat(bound) : x;
  }
  static Type divide(Type a, Type b) { return a / b; }
  static Type fold(Type x) { return x; }
};
}  // namespace

#include "cpu/ops/all.h"

const prada::cpu::Kernels prada::cpu::kPortable = kernels_named("portable");
