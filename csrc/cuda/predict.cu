// Prediction and input gradients, a thread for each row. A warp reads the same weight at once, and
// its rows' inputs from one cache line.
#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {
namespace {

// Sums as the CPU does: units with the same inputs in float32, and those sums in float64.
template <class Out>
__global__ void __launch_bounds__(kThreads, 4)
    predict_kernel(Net net, const int32_t* run_end, Rows rows, const int32_t* output_of, Out* out) {
  const int64_t row = grid_thread();
  if (row >= rows.count) return;
  double whole = net.theta[net.b2_at()];
  const auto add = [&](int term, double value) {
    whole += value;
    if (output_of) out[output_of[term] * rows.count + row] += Out(value);
  };
  float sum = 0;
  for (int unit = 0; unit < net.units; ++unit) {
    sum = fmaf(net.theta[net.w2_at() + unit], unit_at(net, unit, rows, row), sum);
    if ((run_end ? run_end[unit] : net.units) == unit + 1 ||
        (output_of && output_of[unit + 1] != output_of[unit])) {
      add(unit, sum);
      sum = 0;
    }
  }
  for (int k = 0; k < net.linears; ++k) {
    const double slope = net.theta[net.slope_at() + k];
    add(net.units + k, slope * input_at(rows, row, net.linear_input[k]));
  }
  if (!output_of) out[row] = Out(whole);
}

__global__ void __launch_bounds__(kThreads, 4)
    input_gradients_kernel(Net net, Rows rows, float* out) {
  const int64_t row = grid_thread();
  if (row >= rows.count) return;
  const float outer = rows.loss.kind == Loss::kLinear ? rows.y[row] : 1.0f;
  for (int k = 0; k < net.linears; ++k) {
    out[net.linear_input[k] * rows.count + row] += outer * net.theta[net.slope_at() + k];
  }
  for (int unit = 0; unit < net.units; ++unit) {
    const float a = unit_at(net, unit, rows, row);
    const float inner = outer * net.theta[net.w2_at() + unit] * fmaf(-a, a, 1.0f);
    for (int link = net.link_start[unit]; link < net.link_start[unit + 1]; ++link) {
      if (net.link_input[link] >= rows.columns) continue;  // a level has no derivative
      out[net.link_input[link] * rows.count + row] += inner * net.theta[link];
    }
  }
}

}  // namespace

template <class Out>
void launch_predict(const Net& net, const int32_t* run_end, const Rows& rows,
                    const int32_t* output_of, Out* out, cudaStream_t stream) {
  launch(predict_kernel<Out>, blocks_for(rows.count), 0, stream, net, run_end, rows, output_of,
         out);
}
template void launch_predict(const Net&, const int32_t*, const Rows&, const int32_t*, float*,
                             cudaStream_t);
template void launch_predict(const Net&, const int32_t*, const Rows&, const int32_t*, double*,
                             cudaStream_t);

void launch_input_gradients(const Net& net, const Rows& rows, float* out, cudaStream_t stream) {
  launch(input_gradients_kernel, blocks_for(rows.count), 0, stream, net, rows, out);
}

}  // namespace prada::cuda
