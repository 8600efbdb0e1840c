// The kernels that touch the store (core/sums.h), with rows in parallel. A block takes a stretch
// of rows, and its threads take them in turns, so that a warp reads neighbours.
#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {
namespace {

using Count = unsigned long long;  // what atomicAdd takes; it wraps as int64_t does

constexpr int64_t kSharedCounts = (48 << 10) / sizeof(Count);  // every GPU gives so much unasked

__device__ __forceinline__ RowRange stretch_of(int64_t rows) {
  const int64_t length = (rows + gridDim.x - 1) / gridDim.x, begin = blockIdx.x * length;
  return {begin + threadIdx.x, begin + length < rows ? begin + length : rows};
}

__device__ __forceinline__ int32_t cell_of(const Grid& grid, int64_t row) {
  int32_t cell = 0;
  for (int s = 0; s < grid.sides; ++s) {
    const Side& side = grid.side[s];
    const uint32_t code = side.bytes == 1   ? static_cast<const uint8_t*>(side.codes)[row]
                          : side.bytes == 2 ? static_cast<const uint16_t*>(side.codes)[row]
                                            : static_cast<const uint32_t*>(side.codes)[row];
    cell += side.step[code < side.last ? code : side.last];
  }
  return cell;
}

// partials (blocks, 2, kMoments). The threads' totals are added in order, so the bits repeat.
__global__ void __launch_bounds__(kThreads, 2)
    reweigh_kernel(Store store, Loss loss, double* partials) {
  double trained[kMoments] = {}, held[kMoments] = {};
  const RowRange rows = stretch_of(store.count);
  for (int64_t row = rows.begin; row < rows.end; row += kThreads) {
    const float y = store.y[row], weight = store.weight ? store.weight[row] : 1.0f;
    const float score = store.score[row] + (store.offset ? store.offset[row] : 0.0f);
    const RowLoss<float> half = row_loss<Scalar>(loss, score, y, 0.5f);
    const float pull = store.pull[row] = -weight * half.slope;
    const float curvature = store.curvature[row] =
        weight * curvature_of<Scalar>(loss, score, y, half.slope);
    const float values[kMoments] = {weight,      2 * weight * half.value, pull, curvature,
                                    pull * pull, curvature * curvature};
    const bool is_held = store.part[row] >= kParts;
    for (int m = 0; m < kMoments; ++m) {
      trained[m] += is_held ? 0.0f : values[m];
      held[m] += is_held ? values[m] : 0.0f;
    }
  }
  double* totals = reinterpret_cast<double*>(block_memory);  // (threads, 2, kMoments)
  for (int m = 0; m < kMoments; ++m) {
    totals[2 * threadIdx.x * kMoments + m] = trained[m];
    totals[(2 * threadIdx.x + 1) * kMoments + m] = held[m];
  }
  __syncthreads();
  if (threadIdx.x >= 2 * kMoments) return;
  double sum = 0;
  for (int thread = 0; thread < kThreads; ++thread) {
    sum += totals[2 * thread * kMoments + threadIdx.x];
  }
  partials[blockIdx.x * 2 * kMoments + threadIdx.x] = sum;
}

// Sorted rows would all wait for one cell, so a thread adds a run of equal cells at once.
__device__ __forceinline__ void add_rows(const Store& store, const SumJob& job, Count* sums) {
  int32_t open = -1;
  int64_t pull = 0, curvature = 0;
  const auto close = [&] {
    if (open < 0) return;
    atomicAdd(sums + 2 * int64_t{open}, Count(pull));
    atomicAdd(sums + 2 * int64_t{open} + 1, Count(curvature));
    pull = curvature = 0;
  };
  const RowRange rows = stretch_of(store.count);
  for (int64_t row = rows.begin; row < rows.end; row += kThreads) {
    const int32_t plane = plane_of(store.part[row], job.parts, job.holds_out);
    const int32_t cell = plane * job.grid.cells + cell_of(job.grid, row);
    if (cell != open) close();
    open = cell;
    pull += int32_t(before_rounding(store.pull[row], job.pull_scale));
    curvature += int32_t(before_rounding(store.curvature[row], job.curvature_scale));
  }
  close();
}

// The first `shared` counts are all of them, or else that is 0.
__global__ void __launch_bounds__(kThreads, 4)
    sum_by_cell_kernel(Store store, const __grid_constant__ SumJob job, int shared, Count* sums) {
  if (!shared) return add_rows(store, job, sums);
  Count* near = reinterpret_cast<Count*>(block_memory);
  for (int i = threadIdx.x; i < shared; i += kThreads) near[i] = 0;
  __syncthreads();
  add_rows(store, job, near);
  __syncthreads();
  for (int i = threadIdx.x; i < shared; i += kThreads) {
    if (near[i]) atomicAdd(sums + i, near[i]);
  }
}

__global__ void __launch_bounds__(kThreads, 4)
    add_table_kernel(Store store, const __grid_constant__ Grid grid, const float* table) {
  const RowRange rows = stretch_of(store.count);
  for (int64_t row = rows.begin; row < rows.end; row += kThreads) {
    const float change = table[cell_of(grid, row)];
    store.score[row] += change;
    store.pull[row] -= store.curvature[row] * change;
  }
}

}  // namespace

// The count depends on the rows alone, so the order of the sums is the same on every GPU.
int store_blocks(int64_t rows) {
  constexpr int64_t kMostBlocks = 1024, kRowsForAThread = 16;
  return int(std::min(blocks_for(rows, kThreads * kRowsForAThread), kMostBlocks));
}

void launch_reweigh(const Store& store, const Loss& loss, double* partials, cudaStream_t stream) {
  launch(reweigh_kernel, store_blocks(store.count), kThreads * 2 * kMoments * sizeof(double),
         stream, store, loss, partials);
}

void launch_sum_by_cell(const Store& store, const SumJob& job, int64_t* sums, cudaStream_t stream) {
  const int64_t size = 2 * int64_t(job.parts + 1) * job.grid.cells;
  const int shared = size <= kSharedCounts ? int(size) : 0;
  launch(sum_by_cell_kernel, store_blocks(store.count), shared * sizeof(Count), stream, store, job,
         shared, reinterpret_cast<Count*>(sums));
}

void launch_add_table(const Store& store, const Grid& grid, const float* table,
                      cudaStream_t stream) {
  launch(add_table_kernel, store_blocks(store.count), 0, stream, store, grid, table);
}

}  // namespace prada::cuda
