// The torch operations: the engine's kernels on someone else's memory and stream.
#include "cuda/backend.h"
#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {
namespace {

// The index arrays of a fully linked net, built in the workspace so that no copy waits on the host.
struct DenseIndices {
  int32_t *link_input, *link_start;
};

__global__ void __launch_bounds__(kThreads)
    dense_indices_kernel(DenseIndices to, int columns, int units) {
  const int i = int(grid_thread());
  if (i < columns * units) to.link_input[i] = i % columns;
  if (i <= units) to.link_start[i] = i * columns;
}

__global__ void __launch_bounds__(kThreads)
    soft_threshold_kernel(float* weights, const float* threshold, int64_t threshold_stride,
                          const bool* mask, int64_t count) {
  const int64_t i = grid_thread();
  if (i >= count) return;
  weights[i] = masked_threshold(weights[i], threshold[i * threshold_stride], !mask || mask[i]);
}

Net dense_shape(int32_t columns, int32_t units, bool with_lines = false) {
  return {nullptr, nullptr, nullptr, nullptr, units, columns * units, with_lines * columns};
}

// Rounded up, so that the partial sums that follow are aligned.
size_t index_bytes(const Net& net) { return ((size_t(net.links) + net.units + 1) * 4 + 7) / 8 * 8; }

Net link_densely(const DenseCall& call, cudaStream_t stream) {
  const int32_t columns = int32_t(call.rows.columns);
  Net net = dense_shape(columns, call.units);
  DenseIndices to{};
  net.link_input = to.link_input = static_cast<int32_t*>(call.workspace);
  net.link_start = to.link_start = to.link_input + net.links;
  net.theta = call.theta;
  launch(dense_indices_kernel, blocks_for(net.size()), 0, stream, to, columns, call.units);
  return net;
}

// out is `scale` times the gradient's sums. With lines, the loss's follows.
void dense_sums(const DenseCall& call, const Rows& rows, bool with_lines, double scale, float* out,
                cudaStream_t stream) {
  Net net = dense_shape(int32_t(rows.columns), call.units, with_lines);
  net.theta = call.theta;
  auto* partials = reinterpret_cast<double*>(static_cast<char*>(call.workspace) + index_bytes(net));
  const int blocks = gradient_blocks(net, rows.count);
  launch_gradient({net, int32_t(rows.columns), nullptr, nullptr, nullptr}, rows, blocks, false,
                  partials, stream);
  launch_sum(partials, blocks, net.size() + 1, net.size() + with_lines, scale, out, stream);
}

cudaStream_t stream_of(const Queue& queue) { return reinterpret_cast<cudaStream_t>(queue.stream); }

}  // namespace

// Here because only a file with kernels knows what it was compiled for.
std::string architectures() {
  std::string names;
  for (const int code : {__CUDA_ARCH_LIST__})
    names += (names.empty() ? "" : " ") + std::to_string(code / 10);
  return names;
}

size_t workspace_bytes(int64_t rows, int32_t columns, int32_t units, bool backward) {
  const Net net = dense_shape(columns, units), longest = dense_shape(columns, units, true);
  const size_t partials = backward ? size_t(gradient_blocks(net, rows)) * (longest.size() + 1) : 0;
  return index_bytes(net) + partials * sizeof(double);
}

void dense_forward(const Queue& queue, const DenseCall& call, float* out) {
  const OnDevice on_device(queue.device);
  const cudaStream_t stream = stream_of(queue);
  launch_predict(link_densely(call, stream), nullptr, call.rows, nullptr, out, stream);
}

void dense_backward(const Queue& queue, const DenseCall& call, float* for_theta, float* for_x) {
  const OnDevice on_device(queue.device);
  const cudaStream_t stream = stream_of(queue);
  Rows rows = call.rows;
  rows.loss.kind = Loss::kLinear;
  dense_sums(call, rows, false, 1.0, for_theta, stream);
  if (!for_x) return;
  zero(for_x, rows.columns * rows.count, stream);
  launch_input_gradients(link_densely(call, stream), rows, for_x, stream);
}

void dense_loss(const Queue& queue, const DenseCall& call, float* out) {
  const OnDevice on_device(queue.device);
  dense_sums(call, call.rows, true, 1 / double(call.rows.count), out, stream_of(queue));
}

void soft_threshold(const Queue& queue, float* weights, const float* threshold,
                    int64_t threshold_stride, const bool* mask, int64_t count) {
  const OnDevice on_device(queue.device);
  launch(soft_threshold_kernel, blocks_for(count), 0, stream_of(queue), weights, threshold,
         threshold_stride, mask, count);
}

}  // namespace prada::cuda
