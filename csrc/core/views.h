// Non-owning descriptions of what the kernels read and write.
#pragma once

#include <cstdint>

#include "core/loss.h"

namespace prada {

struct Rows {
  const float* x;       // entry (i, j) is x[i * row_stride + j * column_stride]
  const float* y;       // (count,), or null when only predicting
  const float* weight;  // (count,), or null for equal weights
  int64_t count, columns, row_stride, column_stride;
  Loss loss = {};
  const float* offset = nullptr;  // (count,), or null: the loss adds it to f(x)
};

constexpr int32_t kMaxLevels = 1 << 24;  // float32 counts no further

// A level's code is a float in a column of x. Any value at all gives a place inside the table.
PRADA_INLINE int32_t level_in(float code, int32_t levels) {
  const float low = code > 0 ? code : 0, last = float(levels - 1);
  return int32_t(low < last ? low : last);
}

// Links by level. An input from `columns` on is no column of x: input columns + t is
// weights[start[t] + level], for the level whose code is in column[t].
struct Lookups {
  const int32_t* column = nullptr;  // (count,)
  const int32_t* start = nullptr;   // (count + 1,)
  const float* weights = nullptr;
  int32_t count = 0;
};

// f(x) = b2 + sum_k slope[k] * x[linear_input[k]]
//           + sum_u w2[u] * tanh(b1[u] + sum_{l in links of u} w1[l] * x[link_input[l]])
// Only live links are stored. The parameters are one flat vector, theta = [w1, b1, w2, slope, b2].
struct Net {
  const int32_t* link_start;    // (units + 1,)
  const int32_t* link_input;    // (links,)
  const int32_t* linear_input;  // (linears,)
  float* theta;                 // (size(),)
  int32_t units, links, linears;
  Lookups lookups = {};

  PRADA_INLINE int32_t b1_at() const { return links; }
  PRADA_INLINE int32_t w2_at() const { return links + units; }
  PRADA_INLINE int32_t slope_at() const { return links + 2 * units; }
  PRADA_INLINE int32_t b2_at() const { return links + 2 * units + linears; }
  PRADA_INLINE int32_t size() const { return b2_at() + 1; }
};

// A net, with its inputs renumbered to the columns of a tile of rows in fast memory.
struct Program {
  Net net;
  const int64_t* link_offset;    // (links,) where a link's input begins in the tile
  const int64_t* linear_offset;  // (linears,)
  const int32_t* run_end;        // (units,) the first later unit that has other inputs
};

}  // namespace prada
