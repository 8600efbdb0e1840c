// Forward, loss and backward for one tile of rows, by one block.
//
// A warp takes a unit at a time, with four rows in each lane. The backward pass computes each tanh
// again, kGroup units at a time, so that shared memory does not grow with the number of units and
// no activation ever reaches global memory.
#pragma once

#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {

constexpr int kGroup = 32;
// Columns that both paths keep in shared memory: the warps' outputs, the loss's slope, the deltas.
constexpr int kWorkColumns = kWarps + 1 + kGroup;
constexpr size_t kWorkBytes = kWorkColumns * kPitch * sizeof(float);

struct Four {
  float at[4];
};

__device__ __forceinline__ Four load_four(const float* from) {
  const float4 v = *reinterpret_cast<const float4*>(from);
  return {{v.x, v.y, v.z, v.w}};
}

__device__ __forceinline__ void store_four(float* to, const Four& v) {
  *reinterpret_cast<float4*>(to) = make_float4(v.at[0], v.at[1], v.at[2], v.at[3]);
}

// With kShared, the tile of x, the weights, the links and the sums are in shared memory. Without,
// they are too large for it and stay in global memory.
template <bool kShared>
class Tile {
 public:
  // `global_sums` is used only without kShared. The layout matches shared_bytes_for().
  __device__ Tile(const DeviceNet& device_net, double* global_sums)
      : net_(device_net.program.net), used_(device_net.used), used_count_(device_net.used_count) {
    work_ = reinterpret_cast<float*>(block_memory);
    x_ = work_ + kWorkColumns * kPitch;
    sums_ = global_sums;
    if (kShared) stage_net(device_net.program);
  }

  __device__ float* theta() const { return net_.theta; }
  __device__ double* sums() const { return sums_; }  // the gradient's, then the loss's

  // Adds rows [begin, min(begin + kTileRows, end)). What the threads wrote before the call is seen
  // in it, and the sums are whole for every thread after it.
  __device__ void add_rows(const Rows& rows, int64_t begin, int64_t end) {
    rows_ = &rows;
    begin_ = begin;
    count_ = int(end - begin < kTileRows ? end - begin : kTileRows);
    if (kShared) stage_rows();
    __syncthreads();
    forward();
    __syncthreads();
    if (warp() == 0) take_loss();
    __syncthreads();
    for (int k = threadIdx.x; k < net_.linears; k += kThreads) {
      sums_[net_.slope_at() + k] += dot(slope(), net_.linear_input[k]);
    }
    int first = 0;
    do {
      const int last = first + kGroup < net_.units ? first + kGroup : net_.units;
      for (int unit = first + warp(); unit < last; unit += kWarps) backward_unit(unit, first);
      __syncthreads();
      backward_links(first, last);
      __syncthreads();
      first = last;
    } while (first < net_.units);
  }

 private:
  __device__ int warp() const { return threadIdx.x / kWarp; }
  __device__ int own_row() const { return 4 * (threadIdx.x % kWarp); }
  __device__ float* slope() const { return work_ + kWarps * kPitch; }
  __device__ float* delta(int place) const { return work_ + (kWarps + 1 + place) * kPitch; }

  __device__ void stage_net(const Program& program) {
    sums_ = reinterpret_cast<double*>(x_ + used_count_ * kPitch);
    float* theta = reinterpret_cast<float*>(sums_ + net_.size() + 1);
    int32_t* links = reinterpret_cast<int32_t*>(theta + net_.size());
    int32_t* linears = links + net_.links;
    int32_t* starts = linears + net_.linears;
    for (int i = threadIdx.x; i < net_.size(); i += kThreads) theta[i] = net_.theta[i];
    for (int i = threadIdx.x; i < net_.links; i += kThreads)
      links[i] = int32_t(program.link_offset[i]);
    for (int i = threadIdx.x; i < net_.linears; i += kThreads)
      linears[i] = int32_t(program.linear_offset[i]);
    for (int i = threadIdx.x; i <= net_.units; i += kThreads) starts[i] = net_.link_start[i];
    net_ = {starts, links, linears, theta, net_.units, net_.links, net_.linears};
  }

  // Neighbouring threads read neighbouring addresses, whichever way the rows are stored.
  __device__ void stage_rows() {
    const bool by_row = rows_->column_stride < rows_->row_stride;
    for (int i = threadIdx.x; i < used_count_ * kTileRows; i += kThreads) {
      const int row = by_row ? i / used_count_ : i % kTileRows;
      const int column = by_row ? i % used_count_ : i / kTileRows;
      x_[column * kPitch + row] =
          row < count_ ? input_at(*rows_, begin_ + row, used_[column]) : 0.0f;
    }
  }

  // `input` is an offset into the tile with kShared, and otherwise a column of the rows.
  __device__ Four inputs(int32_t input, int row) const {
    if constexpr (kShared) {
      return load_four(x_ + input + row);
    } else {
      Four x;
      for (int i = 0; i < 4; ++i) {
        x.at[i] = row + i < count_ ? input_at(*rows_, begin_ + row + i, input) : 0.0f;
      }
      return x;
    }
  }

  __device__ void add_scaled(Four& to, float factor, const Four& from) const {
    for (int i = 0; i < 4; ++i) to.at[i] = fmaf(factor, from.at[i], to.at[i]);
  }

  __device__ Four activations(int unit) const {
    const float bias = net_.theta[net_.b1_at() + unit];
    Four z{{bias, bias, bias, bias}};
    for (int link = net_.link_start[unit]; link < net_.link_start[unit + 1]; ++link) {
      add_scaled(z, net_.theta[link], inputs(net_.link_input[link], own_row()));
    }
    for (int i = 0; i < 4; ++i) z.at[i] = activation(z.at[i]);
    return z;
  }

  __device__ void forward() {
    Four sum{};
    for (int unit = warp(); unit < net_.units; unit += kWarps) {
      add_scaled(sum, net_.theta[net_.w2_at() + unit], activations(unit));
    }
    for (int k = warp(); k < net_.linears; k += kWarps) {
      add_scaled(sum, net_.theta[net_.slope_at() + k], inputs(net_.linear_input[k], own_row()));
    }
    store_four(work_ + warp() * kPitch + own_row(), sum);
  }

  __device__ void take_loss() {
    float loss_sum = 0, slope_sum = 0;
    for (int row = threadIdx.x; row < kTileRows; row += kWarp) {
      RowLoss<float> loss{0, 0};
      if (row < count_) {
        float prediction = net_.theta[net_.b2_at()];
        for (int part = 0; part < kWarps; ++part) prediction += work_[part * kPitch + row];
        const float weight = rows_->weight ? rows_->weight[begin_ + row] : 1.0f;
        if (rows_->offset) prediction += rows_->offset[begin_ + row];
        loss = row_loss<Scalar>(rows_->loss, prediction, rows_->y[begin_ + row], weight);
      }
      slope()[row] = loss.slope;
      loss_sum += loss.value;
      slope_sum += loss.slope;
    }
    add_warp_sum(net_.b2_at(), slope_sum);
    add_warp_sum(net_.size(), loss_sum);
  }

  __device__ void add_warp_sum(int place, float value) {
    value = warp_sum(value);
    if (own_row() == 0) sums_[place] += value;
  }

  __device__ void backward_unit(int unit, int first) {
    const Four outer = load_four(slope() + own_row());
    const float w2 = net_.theta[net_.w2_at() + unit];
    Four inner = activations(unit);
    float for_w2 = 0, for_b1 = 0;
    for (int i = 0; i < 4; ++i) {
      const float product = outer.at[i] * inner.at[i];
      inner.at[i] = w2 * fmaf(-product, inner.at[i], outer.at[i]);
      for_w2 += product;
      for_b1 += inner.at[i];
    }
    store_four(delta(unit - first) + own_row(), inner);
    add_warp_sum(net_.w2_at() + unit, for_w2);
    add_warp_sum(net_.b1_at() + unit, for_b1);
  }

  // A thread for each link, so that the sum over rows needs no exchange between threads.
  __device__ void backward_links(int first, int last) {
    int unit = first;
    for (int link = net_.link_start[first] + threadIdx.x; link < net_.link_start[last];
         link += kThreads) {
      while (net_.link_start[unit + 1] <= link) ++unit;
      sums_[link] += dot(delta(unit - first), net_.link_input[link]);
    }
  }

  __device__ float dot(const float* column, int32_t input) const {
    Four sum{};
    for (int row = 0; row < count_; row += 4) {
      const Four left = load_four(column + row), right = inputs(input, row);
      for (int i = 0; i < 4; ++i) sum.at[i] = fmaf(left.at[i], right.at[i], sum.at[i]);
    }
    return (sum.at[0] + sum.at[1]) + (sum.at[2] + sum.at[3]);
  }

  Net net_;
  const int32_t* used_;
  int used_count_;
  float *work_, *x_;
  double* sums_;
  const Rows* rows_ = nullptr;
  int64_t begin_ = 0;
  int count_ = 0;
};

// One parameter's step, from the gradient's sum over `rows` rows.
__device__ __forceinline__ float stepped(float weight, double sum, int64_t rows, int place,
                                         const OptimizerState& state, Rule rule,
                                         const StepFactors& factors) {
  const float gradient = float(sum / double(rows));
  return updated(rule, weight, gradient, state.penalty[place], state.m[place], state.v[place],
                 factors);
}

}  // namespace prada::cuda
