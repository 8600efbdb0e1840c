// Clamps and scales columns of numbers in one pass, which NumPy would take five passes for.
#pragma once

#include <cstdint>
#include <vector>

#include "core/watch.h"

namespace prada::cpu {

struct ScaledColumn {
  const char* from;  // float or double, `stride` bytes apart
  int64_t stride;
  bool is_double;
  double low, high, center, spread;
  float* to;
};

// to = (clamp(from) - center) / spread, worked out in float64. Returns whether every value was
// finite; if not, the results mean nothing.
bool scale_columns(const std::vector<ScaledColumn>& columns, int64_t rows, int threads,
                   Watch& watch);

}  // namespace prada::cpu
