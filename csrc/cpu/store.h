// Shares the passes over the store (core/sums.h) among threads. No result depends on how many.
#pragma once

#include "core/watch.h"
#include "cpu/kernels.h"

namespace prada::cpu {

struct Crew {
  const Kernels& kernels;
  int threads;
  Watch& watch;
};

// codes (rows,)
void find_codes(const Crew& crew, const Rows& rows, const Axis& axis, int32_t* codes);

// Sets every row's pull and curvature from its score. moments (2, kMoments) are the totals.
void reweigh(const Crew& crew, const Store& store, const Loss& loss, double* moments);

// sums (job.parts + 1, cells, 2) start from zero.
void sum_by_cell(const Crew& crew, const Store& store, const SumJob& job, int64_t* sums);

// Adds table (cells,) to the scores, and moves the pulls as their curvatures say.
void add_table(const Crew& crew, const Store& store, const Grid& grid, const float* table);

}  // namespace prada::cpu
