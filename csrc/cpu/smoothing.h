// Smooths a term's sums by cell on nested grids of hat functions, with 2, 4, 8 and more intervals
// along each number. A category keeps a node for each level.
//
// From coarse to fine, each grid fits what the coarser ones have left, under a prior. The
// prior's variance is what the parts of the folds agree on there: a real effect pushes every
// part's sum the same way, and noise does not, even if the rows of a fold share it. A grid costs
// about ten operations for each cell and part.
#pragma once

#include <vector>

#include "cpu/kernels.h"

namespace prada::cpu {

struct SmoothedSide {
  int32_t bins;
  int32_t ordered;  // the first so many bins lie in a row; each of the others stands alone
  int32_t most;     // intervals along them
  bool is_cycle;
  bool is_averaged;  // each part's mean along this side belongs to a smaller term, and is left out
};

struct SmoothingJob {
  std::vector<SmoothedSide> sides;  // the last one's bins are neighbours in memory
  int parts;                        // 2, 4 or 8
  const int64_t* sums;              // (parts, cells, 2), as in core/sums.h
  double pull_scale, curvature_scale;
  const float* present;  // (cells,) what the scores hold of the term already, or null
  double dispersion;     // a pull's variance over its curvature, were the rows independent
  float* table;          // out (cells,), without the mean
  float* pull;           // out (cells,): of all the parts, as if `present` were not in the scores
  float* weight;         // out (cells,): their curvature
};

struct Smoothed {
  double mean;
  double gain;     // in deviance, that should carry over to new folds. It errs on the low side.
  double z;        // of the grid on which the parts agree most surely, as a normal deviate
  double freedom;  // the table's effective number of parameters, times the noise of one
  int finest;      // intervals of the finest grid that clearly had an effect
};

Smoothed smooth(const Kernels& kernels, const SmoothingJob& job);

}  // namespace prada::cpu
