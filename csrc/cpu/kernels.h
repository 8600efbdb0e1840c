// The seam between the drivers, compiled once, and the kernels, compiled for each instruction set.
// A kernel handles one chunk of rows, held column by column in cache.
#pragma once

#include "core/update.h"
#include "core/views.h"

namespace prada::cpu {

constexpr int kChunkRows = 512;  // at most
// Floats from one column to the next. The extra cache line spreads the columns over the sets.
constexpr int kPitch = kChunkRows + 16;

// Columns are 64-byte aligned. Rows from the real count up to `count` have zero x, y and weight.
struct Chunk {
  const float* x;       // (used columns, kPitch)
  const float* y;       // (kPitch,)
  const float* weight;  // (kPitch,)
  const float* offset;  // (kPitch,), or null
  float* scratch;       // (as many columns as the kernel states, kPitch)
  int count;            // a multiple of Kernels::row_multiple
  Loss loss;

  // Where the columns of the following chunk begin in the source, for prefetching only.
  const uintptr_t* upcoming;
  int upcoming_columns;
};

constexpr int kGradientScratch = 5;

struct Kernels {
  const char* name;
  int row_multiple;

  // Adds to sums (net.size() + 1,) the gradient of the summed loss, then that loss.
  // Scratch: units + kGradientScratch columns.
  void (*gradient)(const Program&, const Chunk&, bool rough_tanh, double* sums);

  // Adds each term to its row of out (outputs, kPitch), or with output_of null all to row 0.
  // Scratch: 1 column.
  void (*predict)(const Program&, const Chunk&, const int32_t* output_of, double* out);

  // Writes df/dx to the scratch, which is laid out like x. Scratch: used columns, zeroed.
  void (*input_gradients)(const Program&, const Chunk&);

  // Writes net.size() + 1 columns: df/dtheta and then the working residual, times root_weight.
  void (*jacobian)(const Program&, const Chunk&, float* out);

  // Writes a column for each unit's tanh and each linear term's input, times `root_weight`.
  void (*term_columns)(const Program&, const Chunk&, const float* root_weight, float* out);

  // to = a * b, for one column.
  void (*multiply)(float* to, const float* a, const float* b, int count);

  // Writes `outputs` columns: `mixture` (outputs, inputs) times the columns from `from` on.
  void (*mix)(const float* from, int inputs, const float* mixture, int outputs, int count,
              float* to);

  // out[i * out_stride + j] += (left column i) . (right column j). When left is right, only the
  // entries with j <= i are sure to be computed.
  void (*add_products)(const float* left, int lefts, const float* right, int rights, int count,
                       double* out, int64_t out_stride);

  // One step on all parameters, whose gradient is scale * sums.
  void (*update)(Rule, const StepFactors&, const double* sums, double scale, const float* penalty,
                 float* m, float* v, float* theta, int32_t size);
};

extern const Kernels kAvx512, kAvx2, kNeon, kPortable;

}  // namespace prada::cpu
