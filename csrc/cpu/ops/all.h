#pragma once

#include "cpu/ops/forward.h"
#include "cpu/ops/gradient.h"
#include "cpu/ops/products.h"
#include "cpu/ops/update.h"

namespace prada::cpu {
namespace {

constexpr Kernels kernels_named(const char* name) {
  return {name,         kRowMultiple, gradient, predict,      input_gradients, jacobian,
          term_columns, multiply,     mix,      add_products, update};
}

}  // namespace
}  // namespace prada::cpu
