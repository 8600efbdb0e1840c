// Large batches: many blocks share a batch, and their sums meet in the update.
#include "cuda/tile.cuh"

namespace prada::cuda {
namespace {

__device__ __forceinline__ void add_tiles(const TiledNet& net, const Rows& rows, RowRange range,
                                          int blocks, bool add, double* partials) {
  const int size = net.net.size() + 1;
  double* own = partials + int64_t(blockIdx.x) * size;
  for (int i = threadIdx.x; i < size && !add; i += kThreads) own[i] = 0;
  Tile tile(net, own);
  for (int64_t begin = range.begin + int64_t(blockIdx.x) * kTileRows; begin < range.end;
       begin += int64_t(blocks) * kTileRows) {
    tile.add_rows(rows, begin, range.end);
  }
}

__global__ void __launch_bounds__(kThreads, 2)
    gradient_kernel(const __grid_constant__ TiledNet net, const __grid_constant__ Rows rows,
                    bool add, double* partials) {
  add_tiles(net, rows, {0, rows.count}, gridDim.x, add, partials);
}

__global__ void __launch_bounds__(kThreads, 2)
    batch_gradients_kernel(const DeviceJob* jobs, int64_t done) {
  const DeviceJob& job = jobs[blockIdx.y];
  if (int(blockIdx.x) >= job.blocks || done >= job.steps.count) return;
  const RowRange batch = batch_at(job.steps, job.steps.first + done, job.rows.count);
  add_tiles(job.net, job.rows, batch, job.blocks, false, job.partials);
}

constexpr size_t kSumBytes = kThreads * sizeof(double);

// A block sums kWarp places. Each warp takes its share of the parts, and the first warp gets the
// totals. Every thread must call this.
__device__ __forceinline__ double sum_of_parts(const double* partials, int parts, int64_t stride,
                                               int64_t place, int64_t size) {
  double* by_warp = reinterpret_cast<double*>(block_memory);
  double sum = 0;
  for (int part = threadIdx.x / kWarp; part < parts && place < size; part += kWarps)
    sum += partials[part * stride + place];
  by_warp[threadIdx.x] = sum;
  __syncthreads();
  for (int warp = 1; warp < kWarps && threadIdx.x < kWarp; ++warp)
    sum += by_warp[warp * kWarp + threadIdx.x];
  return sum;
}

__device__ __forceinline__ int64_t own_place() {
  return int64_t(blockIdx.x) * kWarp + threadIdx.x % kWarp;
}

__global__ void __launch_bounds__(kThreads) updates_kernel(const DeviceJob* jobs, int64_t done) {
  const DeviceJob& job = jobs[blockIdx.y];
  if (done >= job.steps.count) return;
  const int64_t step = job.steps.first + done, place = own_place(), size = job.net.net.size();
  auto* factors = reinterpret_cast<StepFactors*>(reinterpret_cast<char*>(block_memory) + kSumBytes);
  if (threadIdx.x == kThreads - 1)
    *factors = factors_at(job.steps, step);  // it takes a float64 pow
  const double sum = sum_of_parts(job.partials, job.blocks, size + 1, place, size + 1);
  if (threadIdx.x >= kWarp) return;
  const RowRange batch = batch_at(job.steps, step, job.rows.count);
  if (place < size) step_parameter(job, int(place), sum, batch.end - batch.begin, *factors);
  if (place == size) *job.state.loss_sum += sum;
}

template <class Out>
__global__ void __launch_bounds__(kThreads)
    sum_kernel(const double* partials, int parts, int64_t stride, int64_t size, double scale,
               Out* out) {
  const double sum = sum_of_parts(partials, parts, stride, own_place(), size);
  if (threadIdx.x < kWarp && own_place() < size) out[own_place()] = Out(scale * sum);
}

}  // namespace

// The count depends on the job alone, so the order of the sums is the same on every GPU.
int gradient_blocks(const Net& net, int64_t rows) {
  constexpr int64_t kMaxBlocks = 512, kMaxSums = 1 << 24;
  const int64_t most = std::min(kMaxBlocks, kMaxSums / (net.size() + 1));
  return int(std::max<int64_t>(1, std::min(blocks_for(rows, kTileRows), most)));
}

size_t tile_bytes(int width) {
  return ((kWorkColumns + width) * kPitch + 2 * kThreads + 2 * width * kGroup) * sizeof(float);
}

void launch_gradient(const TiledNet& net, const Rows& rows, int blocks, bool add, double* partials,
                     cudaStream_t stream) {
  launch(gradient_kernel, blocks, tile_bytes(net.width()), stream, net, rows, add, partials);
}

void launch_batch_gradients(const JobList& list, int64_t done, cudaStream_t stream) {
  launch(batch_gradients_kernel, dim3(list.blocks, list.count), tile_bytes(list.width), stream,
         list.jobs, done);
}

void launch_updates(const JobList& list, int64_t done, cudaStream_t stream) {
  launch(updates_kernel, dim3(blocks_for(list.size + 1, kWarp), list.count),
         kSumBytes + sizeof(StepFactors), stream, list.jobs, done);
}

template <class Out>
void launch_sum(const double* partials, int parts, int64_t stride, int64_t size, double scale,
                Out* out, cudaStream_t stream) {
  launch(sum_kernel<Out>, blocks_for(size, kWarp), kSumBytes, stream, partials, parts, stride, size,
         scale, out);
}
template void launch_sum(const double*, int, int64_t, int64_t, double, float*, cudaStream_t);
template void launch_sum(const double*, int, int64_t, int64_t, double, double*, cudaStream_t);

}  // namespace prada::cuda
