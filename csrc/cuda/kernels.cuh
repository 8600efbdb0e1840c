// The launchers. They see device pointers, sizes and a stream, and never wait for the device.
#pragma once

#include "cuda/runtime.cuh"

namespace prada::cuda {

constexpr int kTileRows = 128;
// Floats between a tile's columns: the extra four put neighbouring columns in different banks.
constexpr int kPitch = kTileRows + 4;

constexpr int kGroup = 32;        // units: one for each lane of a warp
constexpr int kTileColumns = 32;  // in shared memory at a time

// A link or a linear term, and where its input lies in the tile. -1 stands for none.
struct Slot {
  int32_t parameter, offset;
};

// A net as the training kernels read it. The linear terms are the links of one more unit. The links
// of a group of units to a panel of columns make a piece: lines of kGroup slots, one for each unit.
struct TiledNet {
  Net net;                     // without its index arrays
  int32_t columns;             // that it reads; a lookup is one more
  const int32_t* used;         // (columns,)
  const int32_t* piece_start;  // (groups * panels + 1,), in lines
  const Slot* slots;           // if null, so are the two above, and every unit reads every column

  PRADA_INLINE int groups() const {
    return (net.units + (net.linears || !net.units) + kGroup - 1) / kGroup;
  }
  PRADA_INLINE int panels() const { return (columns + kTileColumns - 1) / kTileColumns; }
  PRADA_INLINE int width() const { return columns < kTileColumns ? columns : kTileColumns; }
};

struct OptimizerState {
  const float* penalty;
  float* m;
  float* v;
  double* loss_sum;
};

struct DeviceJob {
  TiledNet net;
  Rows rows;  // only its count, if they are streamed
  OptimizerState state;
  Steps steps;
  double* partials;  // (blocks, net.size() + 1)
  int blocks;
};

// gradient.cu

int gradient_blocks(const Net& net, int64_t rows);

// What a block needs for a tile of this width. It is under 48 KiB for any net.
size_t tile_bytes(int width);

// Row b of partials (blocks, net.size() + 1) gets block b's sums of the gradient and then the loss.
// With `add`, they join what is there.
void launch_gradient(const TiledNet& net, const Rows& rows, int blocks, bool add, double* partials,
                     cudaStream_t stream);

// Some jobs on the device, and the most that any of them needs.
struct JobList {
  const DeviceJob* jobs;
  int count, blocks, size, width;
};

// The same for each job's batch after `done` steps, side by side.
void launch_batch_gradients(const JobList& list, int64_t done, cudaStream_t stream);

// Sums each job's partials and takes that step with them.
void launch_updates(const JobList& list, int64_t done, cudaStream_t stream);

// out (size,) = scale * the sum, in a fixed order, of the rows of partials (parts, stride).
template <class Out>
void launch_sum(const double* partials, int parts, int64_t stride, int64_t size, double scale,
                Out* out, cudaStream_t stream);

// many_fits.cu

// A block for each job runs that job's steps from `done` on, at most `most` of them, and no
// more than kThreads.
void launch_many_fits(const JobList& list, int64_t done, int64_t most, cudaStream_t stream);

// predict.cu

// As Backend::predict, into out (outputs, rows.count), which must be zero when output_of is given.
// `run_end` is as in Program; null makes all the units one run.
template <class Out>
void launch_predict(const Net& net, const int32_t* run_end, const Rows& rows,
                    const int32_t* output_of, Out* out, cudaStream_t stream);

// Adds df/dx, times rows.y under the linear loss, to out (rows.columns, rows.count).
void launch_input_gradients(const Net& net, const Rows& rows, float* out, cudaStream_t stream);

// products.cu

constexpr int kPanel = 64;

// One column of [Jacobian, residual, candidates], before the factor root_weight.
struct Column {
  enum Kind : int32_t { kZero, kInput, kUnit, kUnitSlope, kResidual } kind;
  int32_t unit;   // a candidate's is counted after the net's
  int32_t input;  // for kInput and kUnitSlope: the net's input that multiplies, or -1 for none
};

struct PanelPair {
  int32_t left, right;  // where each panel's kPanel columns begin
};

struct Products {
  Net net, candidates;
  const Column* columns;
  const PanelPair* pairs;
  int32_t pair_count, splits;
  double* partials;  // (splits, pair_count, kPanel, kPanel), added to
  float* per_row;    // (2 + all the units, rows): root_weight, the residual and each tanh
};

void launch_products(const Products& products, const Rows& rows, cudaStream_t stream);

// sums.cu

int store_blocks(int64_t rows);

// partials (store_blocks, 2, kMoments)
void launch_reweigh(const Store& store, const Loss& loss, double* partials, cudaStream_t stream);

// Adds to sums (job.parts + 1, cells, 2).
void launch_sum_by_cell(const Store& store, const SumJob& job, int64_t* sums, cudaStream_t stream);

void launch_add_table(const Store& store, const Grid& grid, const float* table,
                      cudaStream_t stream);

// bundles.cu

// Row g of out (groups, rows.count) gets the summed scores of bundles g, g + groups, and so on.
void launch_bundle_scores(const Bundles& bundles, const Rows& rows, int groups, float* out,
                          cudaStream_t stream);

struct BundleStep {
  BundleJob job;
  float* scores;  // room for (groups, rows)
  int32_t groups;
  int64_t ended;        // the step that these rows complete, or -1
  StepFactors factors;  // that step's, for a period of 1
};

// Adds the rows to the gradient. If they end a step, it then updates the lines that are due.
void launch_bundle_step(const BundleStep& step, const Rows& rows, cudaStream_t stream);

}  // namespace prada::cuda
