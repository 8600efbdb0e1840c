#pragma once

#include "cpu/ops/bundles.h"
#include "cpu/ops/forward.h"
#include "cpu/ops/gradient.h"
#include "cpu/ops/hats.h"
#include "cpu/ops/products.h"
#include "cpu/ops/sums.h"
#include "cpu/ops/update.h"

namespace prada::cpu {
namespace {

constexpr Kernels kernels_named(const char* name) {
  return {name,        kRowMultiple,   gradient,        predict,       input_gradients,
          jacobian,    term_columns,   multiply,        mix,           add_products,
          update,      bundle_forward, bundle_backward, bundle_update, strip_slopes,
          find_codes,  reweigh,        add_to_cells,    add_table,     gather_hats,
          spread_hats, agreement};
}

}  // namespace
}  // namespace prada::cpu
