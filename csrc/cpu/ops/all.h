#pragma once

#include "cpu/ops/forward.h"
#include "cpu/ops/gradient.h"
#include "cpu/ops/update.h"

namespace prada::cpu {
namespace {

constexpr Kernels kernels_named(const char* name) {
  return {name, kRowMultiple, gradient, predict, input_gradients, update};
}

}  // namespace
}  // namespace prada::cpu
