// The launchers. They see device pointers, sizes and a stream, and never wait for the device.
#pragma once

#include "cuda/runtime.cuh"

namespace prada::cuda {

constexpr int kTileRows = 128;
// Floats between a tile's columns: the extra four put neighbouring columns in different banks.
constexpr int kPitch = kTileRows + 4;

// A Program in device memory. The training kernels need `used`, but not `run_end`.
struct DeviceNet {
  Program program;
  const int32_t* used;  // (used_count,) the columns of a tile
  int32_t used_count;
};

struct OptimizerState {
  const float* penalty;
  float* m;
  float* v;
  double* loss_sum;
};

// gradient.cu

int gradient_blocks(const Net& net, int64_t rows);

// Row b of partials (blocks, net.size() + 1) gets block b's sums of the gradient and then the loss.
// With `add`, they join what is there.
void launch_gradient(const DeviceNet& net, const Rows& rows, int blocks, bool add, double* partials,
                     cudaStream_t stream);

// Sums the partials in block order and takes one step with them.
void launch_update(const Net& net, const OptimizerState& state, const double* partials, int blocks,
                   int64_t rows, Rule rule, const StepFactors& factors, cudaStream_t stream);

// out (size,) = scale * the sum, in order, of the rows of partials (parts, stride).
template <class Out>
void launch_sum(const double* partials, int parts, int64_t stride, int64_t size, double scale,
                Out* out, cudaStream_t stream);

// many_fits.cu

struct DeviceJob {
  DeviceNet net;
  Rows rows;
  OptimizerState state;
  Steps steps;
};

// What a block needs to hold this net. More than shared_limit() means the general path.
size_t shared_bytes_for(const Net& net, int32_t used_count);

// A block for each job runs that job's steps from `done` on, at most `most` of them.
void launch_many_fits(const DeviceJob* jobs, int count, size_t shared_bytes, int64_t done,
                      int64_t most, cudaStream_t stream);

// predict.cu

// As Backend::predict, into out (outputs, rows.count), which must be zero when output_of is given.
template <class Out>
void launch_predict(const Program& program, const Rows& rows, const int32_t* output_of, Out* out,
                    cudaStream_t stream);

// Adds df/dx, times rows.y under the linear loss, to out (rows.columns, rows.count).
void launch_input_gradients(const Net& net, const Rows& rows, float* out, cudaStream_t stream);

// products.cu

constexpr int kPanel = 64;

// One column of [Jacobian, residual, candidates], before the factor root_weight.
struct Column {
  enum Kind : int32_t { kZero, kInput, kUnit, kUnitSlope, kResidual, kCandidate } kind;
  int32_t unit;
  int32_t input;  // for kInput and kUnitSlope: the column of x that multiplies, or -1 for none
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
};

void launch_products(const Products& products, const Rows& rows, const double* prediction,
                     cudaStream_t stream);

}  // namespace prada::cuda
