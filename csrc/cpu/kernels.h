// The seam between the drivers, compiled once, and the kernels, compiled for each instruction set.
// A kernel handles one chunk of rows, held column by column in cache.
#pragma once

#include "core/bundles.h"
#include "core/sums.h"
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

// The rows that the kernels for bundles take at once, where they lie in the table.
constexpr int kStripRows = 64;
struct Strip {
  const float* x;  // the first row's first entry
  int64_t column_stride;
  int count;  // at most kStripRows
};

// A bin lies between two nodes, `share` of the way to the right one.
struct Hat {
  int32_t left, right;
  float share;
  int32_t run = 1;  // bins from this one on that lie between the same nodes
};

struct Hats {
  const Hat* of_bin;
  int32_t bins, nodes;
};

// Totals over the nodes. At one, part p has the pull s[p] and the weight w[p], with sums S and W.
// Its deviation is d[p] = s[p] - w[p] S / W, and share = 1 - sum(w^2) / W^2. If the node's effect
// is m and its noise has the variance v W, then each total expects what is given on the right.
struct Agreement {
  double signal;                    // (S^2 - sum(s^2)) / W   m^2 W share
  double mass;                      // W share
  double count;                     // share
  double products[kParts][kParts];  // d[p] d[q] / W, q <= p  v share, on the diagonal in all
  double squares;                   // (sum(d^2) / W)^2 / share
};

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

  // For bundles [first, last): writes their summed scores (kStripRows,), and their activations
  // (last - first, kStripRows * kBundleUnits), which only `bundle_backward` can read.
  void (*bundle_forward)(const Bundles&, int first, int last, const Strip&, float* activations,
                         float* scores);

  // Adds to `gradient`, which is like theta. `slope` (kStripRows,) is d loss / d score.
  void (*bundle_backward)(const Bundles&, int first, int last, const Strip&,
                          const float* activations, const float* slope, float* gradient);

  // Updates the lines that are due at the end of this step, and clears their gradients.
  void (*bundle_update)(const BundleJob&, int first, int last, int64_t step);

  // Turns scores into slopes in place. Each array is (kStripRows,) and 64-byte aligned.
  void (*strip_slopes)(const Loss&, const float* y, const float* weight, float* scores);

  // These are the calls of cpu/store.h, on rows [begin, end). They add to `moments` and `sums`.
  void (*find_codes)(const Rows&, const Axis&, int64_t begin, int64_t end, int32_t* codes);
  void (*reweigh)(const Store&, const Loss&, int64_t begin, int64_t end, double* moments);
  void (*add_to_cells)(const Store&, const SumJob&, int64_t begin, int64_t end, int64_t* sums);
  void (*add_table)(const Store&, const Grid&, const float* table, int64_t begin, int64_t end);

  // From (outer, bins, inner) to (outer, nodes, inner), and its transpose.
  void (*gather_hats)(const Hats&, int64_t outer, int64_t inner, const float* from, float* to);
  void (*spread_hats)(const Hats&, int64_t outer, int64_t inner, const float* from, float* to);

  // `sums` is (nodes, 2, parts): pulls and weights, for 2, 4 or 8 parts.
  void (*agreement)(const float* sums, int parts, int64_t nodes, Agreement&);
};

extern const Kernels kAvx512, kAvx2, kNeon, kPortable;

}  // namespace prada::cpu
