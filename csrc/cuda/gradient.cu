// Large batches: many blocks share a batch, and their sums meet in the update.
#include "cuda/tile.cuh"

namespace prada::cuda {
namespace {

template <bool kShared>
__global__ void __launch_bounds__(kThreads, 2)
    gradient_kernel(DeviceNet net, Rows rows, bool add, double* partials) {
  const int size = net.program.net.size() + 1;
  double* own = partials + int64_t(blockIdx.x) * size;
  Tile<kShared> tile(net, own);
  for (int i = threadIdx.x; i < size; i += kThreads) tile.sums()[i] = add ? own[i] : 0.0;
  for (int64_t begin = int64_t(blockIdx.x) * kTileRows; begin < rows.count;
       begin += int64_t(gridDim.x) * kTileRows) {
    tile.add_rows(rows, begin, rows.count);
  }
  if constexpr (kShared) {
    for (int i = threadIdx.x; i < size; i += kThreads) own[i] = tile.sums()[i];
  }
}

__device__ __forceinline__ double sum_in_order(const double* first, int parts, int64_t stride) {
  double sum = 0;
  for (int part = 0; part < parts; ++part) sum += first[part * stride];
  return sum;
}

__global__ void __launch_bounds__(kThreads)
    update_kernel(Net net, OptimizerState state, const double* partials, int blocks, int64_t rows,
                  Rule rule, StepFactors factors) {
  const int i = int(grid_thread());
  if (i > net.size()) return;
  const double sum = sum_in_order(partials + i, blocks, net.size() + 1);
  if (i == net.size()) {
    *state.loss_sum += sum;
  } else {
    net.theta[i] = stepped(net.theta[i], sum, rows, i, state, rule, factors);
  }
}

template <class Out>
__global__ void __launch_bounds__(kThreads)
    sum_kernel(const double* partials, int parts, int64_t stride, int64_t size, double scale,
               Out* out) {
  const int64_t i = grid_thread();
  if (i < size) out[i] = Out(scale * sum_in_order(partials + i, parts, stride));
}

}  // namespace

// The count depends on the job alone, so the order of the sums is the same on every GPU.
int gradient_blocks(const Net& net, int64_t rows) {
  constexpr int64_t kMaxBlocks = 512, kMaxSums = 1 << 24;
  const int64_t most = std::min(kMaxBlocks, kMaxSums / (net.size() + 1));
  return int(std::max<int64_t>(1, std::min(blocks_for(rows, kTileRows), most)));
}

void launch_gradient(const DeviceNet& net, const Rows& rows, int blocks, bool add, double* partials,
                     cudaStream_t stream) {
  const size_t bytes = shared_bytes_for(net.program.net, net.used_count);
  if (bytes <= shared_limit()) {
    launch(gradient_kernel<true>, blocks, bytes, stream, net, rows, add, partials);
  } else {
    launch(gradient_kernel<false>, blocks, kWorkBytes, stream, net, rows, add, partials);
  }
}

void launch_update(const Net& net, const OptimizerState& state, const double* partials, int blocks,
                   int64_t rows, Rule rule, const StepFactors& factors, cudaStream_t stream) {
  launch(update_kernel, blocks_for(net.size() + 1), 0, stream, net, state, partials, blocks, rows,
         rule, factors);
}

template <class Out>
void launch_sum(const double* partials, int parts, int64_t stride, int64_t size, double scale,
                Out* out, cudaStream_t stream) {
  launch(sum_kernel<Out>, blocks_for(size), 0, stream, partials, parts, stride, size, scale, out);
}
template void launch_sum(const double*, int, int64_t, int64_t, double, float*, cudaStream_t);
template void launch_sum(const double*, int, int64_t, int64_t, double, double*, cudaStream_t);

}  // namespace prada::cuda
