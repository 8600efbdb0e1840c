// Sums of values over the cells of grids. A grid crosses the bins of a few axes.
#pragma once

#include <math.h>

#include "core/views.h"

namespace prada {

constexpr int kMaxGridAxes = 6;
constexpr int kMaxParts = 8;

// A value falls in one of `slots` even slots from `low` on, and the slot names its bin.
struct Axis {
  int32_t column;
  int32_t sine;     // if not -1, `column` is a cosine and the value is a place on the circle
  int32_t missing;  // if not -1, a flag: where it is positive, the bin is bin_of[slots]
  int32_t slots, bins;
  float low, scale;       // slots for each unit of the value
  const int32_t* bin_of;  // (slots + 1,) each under `bins`
};

// From -1 to 3, and rising with the angle from -pi / 2. It is nearly even, and needs no arctangent.
PRADA_INLINE float place_on_circle(float cosine, float sine) {
  const float height = sine / (fabsf(cosine) + fabsf(sine) + 1e-30f);
  return cosine < 0 ? 2 - height : height;
}

// `row` points at the row's first entry.
PRADA_INLINE int32_t bin_on(const Axis& axis, const float* row, int64_t column_stride) {
  if (axis.missing >= 0 && row[axis.missing * column_stride] > 0) return axis.bin_of[axis.slots];
  float value = row[axis.column * column_stride];
  if (axis.sine >= 0) value = place_on_circle(value, row[axis.sine * column_stride]);
  return axis.bin_of[level_in((value - axis.low) * axis.scale, axis.slots)];
}

struct Grid {
  int32_t axis[kMaxGridAxes];  // the last one's bins are neighbours in memory
  int32_t axes;
  int32_t values;  // which line of `CellJob::values` it sums
  int64_t first;   // its first cell
};

// cells[cell][part] += (value, weight), for every row and grid. A row's part is its entry in
// `fold_column`, modulo `parts`.
struct CellJob {
  const Axis* axis;
  const Grid* grid;
  int32_t axes, grids, lines, parts, fold_column;
  int64_t count;        // of the cells
  const float* values;  // (lines, rows)
  const float* weight;  // (rows,)
  double* cells;        // (count, parts, 2)
};

constexpr int32_t kFolds = 256;  // the entries of a fold column are under this

PRADA_INLINE int32_t part_in(float fold, int32_t parts) { return level_in(fold, kFolds) % parts; }

}  // namespace prada
