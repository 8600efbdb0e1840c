// Small problems: a block runs a whole fit, with the step loop inside the kernel.
#include "cuda/tile.cuh"

namespace prada::cuda {
namespace {

__global__ void __launch_bounds__(kThreads, 2)
    many_fits_kernel(const DeviceJob* jobs, size_t rates_at, int64_t done, int64_t most) {
  const DeviceJob& job = jobs[blockIdx.x];
  const int size = job.net.net.size();
  double* sums = job.partials;
  // A rate takes a float64 pow, so each thread works out that of one of the coming steps.
  float* rates = reinterpret_cast<float*>(reinterpret_cast<char*>(block_memory) + rates_at);
  const int64_t first = job.steps.first + done, left = job.steps.count - done;
  StepFactors factors = factors_at(job.steps, first + threadIdx.x);
  rates[threadIdx.x] = factors.rate;
  Tile tile(job.net, sums);
  for (int i = threadIdx.x; i <= size; i += kThreads) sums[i] = 0;
  for (int step = 0; step < most && step < left; ++step) {
    const RowRange batch = batch_at(job.steps, first + step, job.rows.count);
    for (int64_t begin = batch.begin; begin < batch.end; begin += kTileRows) {
      tile.add_rows(job.rows, begin, batch.end);
    }
    factors.rate = rates[step];
    for (int i = threadIdx.x; i < size; i += kThreads) {
      step_parameter(job, i, sums[i], batch.end - batch.begin, factors);
      sums[i] = 0;
    }
  }
  if (int(threadIdx.x) == size % kThreads) *job.state.loss_sum += sums[size];
}

}  // namespace

void launch_many_fits(const JobList& list, int64_t done, int64_t most, cudaStream_t stream) {
  const size_t rates_at = tile_bytes(list.width);
  launch(many_fits_kernel, list.count, rates_at + kThreads * sizeof(float), stream, list.jobs,
         rates_at, done, most);
}

}  // namespace prada::cuda
