// Blocks of units as columns over rows, and their products, for the basis search. A block exists
// for one chunk at a time unless it is asked for.
#pragma once

#include <string>
#include <vector>

#include "core/views.h"
#include "core/watch.h"

namespace prada::cpu {

// Columns over the rows, each contiguous and `stride` floats from the last.
struct Columns {
  const float* first;
  int64_t count, stride;
};

// The block is each net's units and linear terms times the rows' weights, and then `appended`.
// All of it is multiplied by `factors`, and then by `mixture`.
struct BlockTask {
  std::vector<Net> nets;
  std::vector<Columns> appended;
  const float* factors;  // (rows,), or null
  const float* mixture;  // (width, inputs), or null
  int64_t inputs, width;
  float* out;  // (width, rows), or null

  // A row of `sums` holds a column's products with the block's first `gram_columns`,
  // then with `others`, and then that of its square with `noise` unless that is null.
  int64_t gram_columns;
  std::vector<Columns> others;
  const float* noise;
  int64_t sums_width;
  double* sums;  // (width, sums_width)
};

// Only the first `summed` rows enter the products. The bits do not depend on the thread count.
void run_blocks(const std::string& instruction_set, const Rows& rows, int64_t summed,
                const std::vector<BlockTask>& tasks, int threads, Watch& watch);

}  // namespace prada::cpu
