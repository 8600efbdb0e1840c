// Sums by cell, a block for each grid. A cell belongs to one thread, which adds its rows in order
// and in float64. So there are no atomics, and the bits are the CPU's.
#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {
namespace {

// Counts the parts as one more axis.
__device__ __forceinline__ int32_t place_of(const CellJob& job, const Grid& grid, const Rows& rows,
                                            int64_t row) {
  int32_t place = 0;
  for (int a = 0; a < grid.axes; ++a) {
    const Axis& axis = job.axis[grid.axis[a]];
    place = place * axis.bins + bin_on(axis, rows.x + row * rows.row_stride, rows.column_stride);
  }
  return place * job.parts + part_in(input_at(rows, row, job.fold_column), job.parts);
}

__global__ void __launch_bounds__(kThreads, 4)
    cells_kernel(CellJob job, int64_t value_pitch, Rows rows) {
  const Grid& grid = job.grid[blockIdx.x];
  const float* values = job.values + grid.values * value_pitch;
  double* cells = job.cells + grid.first * job.parts * 2;
  uint32_t* places = reinterpret_cast<uint32_t*>(block_memory);
  for (int64_t begin = 0; begin < rows.count; begin += kThreads) {
    const int count = int(rows.count - begin < kThreads ? rows.count - begin : kThreads);
    if (const int i = threadIdx.x; i < count) places[i] = place_of(job, grid, rows, begin + i);
    __syncthreads();
    // Every lane finds its next row before any adds, so that a warp's additions wait together.
    const auto next_own = [&](int i) {
      while (i < count && places[i] % kThreads != threadIdx.x) ++i;
      return i;
    };
    for (int i = next_own(0); i < count; i = next_own(i + 1)) {
      double* cell = cells + 2 * int64_t(places[i]);
      cell[0] += double(values[begin + i]);
      cell[1] += double(job.weight[begin + i]);
    }
    __syncthreads();
  }
}

}  // namespace

void launch_cells(const CellJob& job, int64_t value_pitch, const Rows& rows, cudaStream_t stream) {
  launch(cells_kernel, job.grids, kThreads * sizeof(uint32_t), stream, job, value_pitch, rows);
}

}  // namespace prada::cuda
