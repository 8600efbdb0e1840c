// Small problems: a block runs a whole fit, with the step loop inside the kernel.
#include "cuda/tile.cuh"

namespace prada::cuda {
namespace {

__global__ void __launch_bounds__(kThreads, 2)
    many_fits_kernel(const DeviceJob* jobs, int64_t done, int64_t most) {
  const DeviceJob& job = jobs[blockIdx.x];
  const Net& net = job.net.program.net;
  const int size = net.size();
  Tile<true> tile(job.net, nullptr);
  for (int i = threadIdx.x; i <= size; i += kThreads) tile.sums()[i] = 0;
  const int64_t stop = done + most < job.steps.count ? done + most : job.steps.count;
  for (int64_t step = job.steps.first + done; step < job.steps.first + stop; ++step) {
    const RowRange batch = batch_at(job.steps, step, job.rows.count);
    for (int64_t begin = batch.begin; begin < batch.end; begin += kTileRows) {
      tile.add_rows(job.rows, begin, batch.end);
    }
    const StepFactors factors = factors_at(job.steps, step);
    for (int i = threadIdx.x; i < size; i += kThreads) {
      tile.theta()[i] = stepped(tile.theta()[i], tile.sums()[i], batch.end - batch.begin, i,
                                job.state, job.steps.rule, factors);
      tile.sums()[i] = 0;
    }
  }
  // Each thread reads only what it wrote itself or what add_rows() has synchronised.
  for (int i = threadIdx.x; i < size; i += kThreads) net.theta[i] = tile.theta()[i];
  if (int(threadIdx.x) == size % kThreads) *job.state.loss_sum += tile.sums()[size];
}

}  // namespace

size_t shared_bytes_for(const Net& net, int32_t used_count) {
  const size_t size = net.size(), indices = size_t(net.links) + net.linears + net.units + 1;
  return kWorkBytes + size_t(used_count) * kPitch * sizeof(float) + (size + 1) * sizeof(double) +
         size * sizeof(float) + indices * sizeof(int32_t);
}

void launch_many_fits(const DeviceJob* jobs, int count, size_t shared_bytes, int64_t done,
                      int64_t most, cudaStream_t stream) {
  launch(many_fits_kernel, count, shared_bytes, stream, jobs, done, most);
}

}  // namespace prada::cuda
