// The store of rows, and the arithmetic of its sums by cell. Nothing here knows the device.
//
// A feature is a column of small codes. A term's grid crosses the bins of a few features, and a
// row's cell is the sum of one step for each of its codes. A row has a pull, which is its weight
// times minus the gradient of half its deviance, and a curvature, which is weighted likewise. Both
// are added to cells as integers, so a sum does not depend on the order of adding: threads, ranks
// and devices may share the rows in any way.
#pragma once

#include "core/views.h"

namespace prada {

constexpr int kMaxSides = 6;
// The folds are dealt into so many parts. A held-out row has its part plus kParts.
constexpr int kParts = 8;

// How a feature's encoded columns give its code. A number's code is how many edges it has reached.
struct Axis {
  int32_t column;        // -1 if only the flags say anything
  int32_t sine;          // if not -1, `column` is a cosine and the number is `place_on_circle`
  int32_t levels;        // if not 0, `column` holds the code itself, and there are no edges
  int32_t edges, flags;  // how many
  const double* edge;    // ascending
  const int32_t* flag;   // columns. Where flag k is positive, the code is edges + 1 + k.
};

// Rises with the angle from -pi, and is exact. The sine's bound is off zero, where whole hours lie.
constexpr double kLeastUpperSine = -0x1.000001p-14, kUpperHalf = 4;
PRADA_INLINE double place_on_circle(float cosine, float sine) {
  return sine >= kLeastUpperSine ? kUpperHalf - cosine : cosine;
}

struct Side {
  const void* codes;    // (rows,) unsigned, of `bytes` each
  int32_t bytes;        // 1, 2 or 4
  uint32_t last;        // a higher code counts as this one
  const int32_t* step;  // (last + 1,) what each code adds to the cell
};

struct Grid {
  Side side[kMaxSides];
  int32_t sides, cells;
};

// Each has an entry for every row.
struct Store {
  const uint8_t* part;
  const float* y;
  const float* weight;  // or null
  const float* offset;  // or null
  float* score;         // of the output whose turn it is
  float* pull;
  float* curvature;
  int64_t count;
};

// sums (parts + 1, cells, 2) += (pull, curvature) in fixed point. The last plane is for the
// held-out rows, unless they have joined the others.
struct SumJob {
  Grid grid;
  int32_t parts;  // a power of two, at most kParts
  bool holds_out;
  float pull_scale, curvature_scale;
};

PRADA_INLINE int32_t plane_of(int32_t part, int32_t parts, bool holds_out) {
  return holds_out && part >= kParts ? parts : part & (parts - 1);
}

// Cutting off the result's fraction gives the nearest count, within +-2^30. NaN gives the lower
// bound. T is float, or a vector of them.
template <class T>
PRADA_INLINE T before_rounding(T value, float scale) {
  const T most = T{} + 0x1p30f, half = T{} + 0.5f, scaled = value * scale;
  const T above = scaled > -most ? scaled : -most, bounded = above < most ? above : most;
  return bounded + (scaled < 0 ? -half : half);
}

// What `reweigh` totals, apart for the training and the held-out rows.
enum Moment { kWeight, kDeviance, kPull, kCurvature, kPullSquared, kCurvatureSquared, kMoments };

// A chance that has reached 0 or 1 in float32 still has some curvature.
constexpr float kLeastChanceCurvature = 1e-6f;
constexpr float kExactShare = 0.15f;  // of a corner's curvature

// `slope` is that of half the deviance. Ops is as in core/tanh.h.
template <class Ops, class T = typename Ops::Type>
PRADA_INLINE T curvature_of(const Loss& loss, T score, T target, T slope) {
  if (loss.kind == Loss::kSquared) return Ops::splat(1);
  if (loss.kind == Loss::kTweedie) {
    return exponential<Ops>(Ops::clamp(score, kMaxLogMean) * (2 - loss.shape)).value();
  }
  if (loss.kind == Loss::kLogistic) {
    const T chance = slope + target;
    return chance * (1.0f - chance) + kLeastChanceCurvature;
  }
  // The exact curvature is near zero for most rows, so a cell of few could step anywhere. `usual`
  // is the density at the quantile, were the residuals logistic on a scale of four widths.
  const T chance = slope + loss.shape;
  const float usual = loss.shape * (1 - loss.shape) / 4;
  return (chance * (1.0f - chance) * kExactShare + usual) * (1 / loss.width);
}

}  // namespace prada
