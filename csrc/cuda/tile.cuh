// Forward, loss and backward for one tile of rows, by one block.
//
// A lane is a unit and a warp is kOwnRows rows, whose sums stay in registers while each weight is
// read once. Columns pass through shared memory a panel at a time and units a group at a time, so
// a block's memory does not grow with the net. The backward pass computes each tanh again, and no
// activation reaches global memory.
#pragma once

#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {

constexpr int kOwnRows = kTileRows / kWarps;
// Columns of shared memory besides the panel: one for each unit, and the loss's slope and value.
constexpr int kWorkColumns = kGroup + 2;

class Tile {
 public:
  // `sums` is this block's own: the gradient's, then the loss's. The layout matches tile_bytes().
  __device__ Tile(const TiledNet& tiled, double* sums)
      : tiled_(tiled), net_(tiled.net), sums_(sums) {
    work_ = reinterpret_cast<float*>(block_memory);
    x_ = work_ + kWorkColumns * kPitch;
    by_warp_ = x_ + tiled.width() * kPitch;
    weights_ = by_warp_ + 2 * kThreads;
    offsets_ = reinterpret_cast<int32_t*>(weights_ + tiled.width() * kGroup);
  }

  // Adds rows [begin, min(begin + kTileRows, end)). What the threads wrote before the call is seen
  // in it, and the sums are whole for every thread after it.
  __device__ void add_rows(const Rows& rows, int64_t begin, int64_t end) {
    rows_ = &rows;
    begin_ = begin;
    count_ = int(end - begin < kTileRows ? end - begin : kTileRows);
    staged_panel_ = -1;
    __syncthreads();
    forward();
    __syncthreads();
    if (threadIdx.x < kTileRows) take_loss(threadIdx.x);
    __syncthreads();
    if (warp() < 2) add_total(warp() ? value() : slope(), net_.b2_at() + warp());
    for (int group = 0; group < tiled_.groups(); ++group) {
      backward_units(group);
      __syncthreads();
      if (warp() < 2) add_unit_sums(group * kGroup + lane());
      for (int panel = tiled_.panels() - 1; panel >= 0; --panel) backward_links(group, panel);
      __syncthreads();
    }
  }

 private:
  struct OwnRows {
    float at[kOwnRows];
  };

  __device__ int warp() const { return threadIdx.x / kWarp; }
  __device__ int lane() const { return threadIdx.x % kWarp; }
  __device__ float* of_unit(int place) const { return work_ + place * kPitch; }
  __device__ float* slope() const { return work_ + kGroup * kPitch; }
  __device__ float* value() const { return slope() + kPitch; }

  __device__ OwnRows load_own(const float* column) const {
    OwnRows own;
    for (int row = 0; row < kOwnRows; row += 4) {
      const Four four = load_four(column + warp() * kOwnRows + row);
      for (int i = 0; i < 4; ++i) own.at[row + i] = four.at[i];
    }
    return own;
  }

  __device__ void store_own(float* column, const OwnRows& own) const {
    for (int row = 0; row < kOwnRows; row += 4) {
      const float* v = own.at + row;
      *reinterpret_cast<float4*>(column + warp() * kOwnRows + row) =
          make_float4(v[0], v[1], v[2], v[3]);
    }
  }

  __device__ int columns_in(int panel) const {
    const int left = tiled_.columns - panel * kTileColumns;
    return left < kTileColumns ? left : kTileColumns;
  }

  __device__ int lines_in(int group, int panel) const {
    if (!tiled_.slots) return columns_in(panel);
    const int32_t* start = tiled_.piece_start + group * tiled_.panels() + panel;
    return start[1] - start[0];
  }

  __device__ Slot slot_at(int group, int panel, int line) const {
    if (tiled_.slots) {
      const int64_t first = tiled_.piece_start[group * tiled_.panels() + panel];
      return tiled_.slots[(first + line) * kGroup + lane()];
    }
    const int unit = group * kGroup + lane(), column = panel * kTileColumns + line;
    if (unit < net_.units) return {unit * tiled_.columns + column, line * kPitch};
    return {unit == net_.units && net_.linears ? net_.slope_at() + column : -1, line * kPitch};
  }

  // Neighbouring threads read neighbouring addresses, whichever way the rows are stored.
  __device__ void stage_panel(int panel) {
    if (panel == staged_panel_) return;
    staged_panel_ = panel;
    const bool by_row = rows_->column_stride < rows_->row_stride;
    const int columns = columns_in(panel);
    for (int i = threadIdx.x; i < columns * kTileRows; i += kThreads) {
      const int row = by_row ? i / columns : i % kTileRows;
      const int place = by_row ? i % columns : i / kTileRows, used = panel * kTileColumns + place;
      const int column = tiled_.slots ? tiled_.used[used] : used;
      x_[place * kPitch + row] =
          row < count_ ? input_at(net_.lookups, *rows_, begin_ + row, column) : 0.0f;
    }
  }

  // The output of this lane's unit. The unit of the linear terms has no tanh.
  __device__ OwnRows outputs(int group) {
    const int unit = group * kGroup + lane();
    const float bias = unit < net_.units ? net_.theta[net_.b1_at() + unit] : 0.0f;
    OwnRows z;
    for (int row = 0; row < kOwnRows; ++row) z.at[row] = bias;
    for (int panel = 0; panel < tiled_.panels(); ++panel) {
      // More lines than columns come only from a unit with two links to one column.
      for (int first = 0; first < lines_in(group, panel); first += tiled_.width()) {
        const int left = lines_in(group, panel) - first;
        const int lines = left < tiled_.width() ? left : tiled_.width();
        stage_panel(panel);
        for (int line = warp(); line < lines; line += kWarps) {
          const Slot slot = slot_at(group, panel, first + line);
          weights_[line * kGroup + lane()] = slot.parameter < 0 ? 0.0f : net_.theta[slot.parameter];
          offsets_[line * kGroup + lane()] = slot.parameter < 0 ? -1 : slot.offset;
        }
        __syncthreads();
        for (int at = lane(); at < lines * kGroup && offsets_[at] >= 0; at += kGroup) {
          const float weight = weights_[at];
          const OwnRows x = load_own(x_ + offsets_[at]);
          for (int row = 0; row < kOwnRows; ++row) z.at[row] = fmaf(weight, x.at[row], z.at[row]);
        }
        __syncthreads();
      }
    }
    for (int row = 0; row < kOwnRows && unit < net_.units; ++row) z.at[row] = activation(z.at[row]);
    return z;
  }

  __device__ float output_weight(int group) const {
    const int unit = group * kGroup + lane();
    return unit < net_.units ? net_.theta[net_.w2_at() + unit] : 1.0f;
  }

  __device__ void forward() {
    OwnRows sum{};
    for (int group = 0; group < tiled_.groups(); ++group) {
      const OwnRows a = outputs(group);
      const float w2 = output_weight(group);
      for (int row = 0; row < kOwnRows; ++row) sum.at[row] = fmaf(w2, a.at[row], sum.at[row]);
    }
    store_own(of_unit(lane()), sum);
  }

  __device__ void take_loss(int row) {
    RowLoss<float> loss{0, 0};
    if (row < count_) {
      float prediction = net_.theta[net_.b2_at()];
      for (int part = 0; part < kGroup; ++part) prediction += of_unit(part)[row];
      const float weight = rows_->weight ? rows_->weight[begin_ + row] : 1.0f;
      if (rows_->offset) prediction += rows_->offset[begin_ + row];
      loss = row_loss<Scalar>(rows_->loss, prediction, rows_->y[begin_ + row], weight);
    }
    slope()[row] = loss.slope;
    value()[row] = loss.value;
  }

  __device__ void add_total(const float* column, int place) {
    const Four own = load_four(column + 4 * lane());
    const float total = warp_sum((own.at[0] + own.at[1]) + (own.at[2] + own.at[3]));
    if (lane() == 0) sums_[place] += total;
  }

  __device__ void backward_units(int group) {
    OwnRows inner = outputs(group);
    const OwnRows outer = load_own(slope());
    const bool is_tanh = group * kGroup + lane() < net_.units;
    const float w2 = output_weight(group);
    float for_w2 = 0, for_b1 = 0;
    for (int row = 0; row < kOwnRows; ++row) {
      const float product = outer.at[row] * inner.at[row];
      inner.at[row] = is_tanh ? w2 * fmaf(-product, inner.at[row], outer.at[row]) : outer.at[row];
      for_w2 += product;
      for_b1 += inner.at[row];
    }
    store_own(of_unit(lane()), inner);
    by_warp_[threadIdx.x] = for_b1;
    by_warp_[kThreads + threadIdx.x] = for_w2;
  }

  // The first warp takes b1, and the second w2.
  __device__ void add_unit_sums(int unit) {
    float sum = 0;
    for (int part = 0; part < kWarps; ++part)
      sum += by_warp_[warp() * kThreads + part * kWarp + lane()];
    if (unit < net_.units) sums_[(warp() ? net_.w2_at() : net_.b1_at()) + unit] += sum;
  }

  // A thread for each link, so that the sum over rows needs no exchange between threads.
  __device__ void backward_links(int group, int panel) {
    const int lines = lines_in(group, panel);
    if (lines && panel != staged_panel_) {
      __syncthreads();
      stage_panel(panel);
      __syncthreads();
    }
    for (int line = warp(); line < lines; line += kWarps) {
      const Slot slot = slot_at(group, panel, line);
      if (slot.parameter >= 0) sums_[slot.parameter] += dot(of_unit(lane()), x_ + slot.offset);
    }
  }

  __device__ float dot(const float* first, const float* second) const {
    Four sum{};
    for (int row = 0; row < count_; row += 4) {
      const Four left = load_four(first + row), right = load_four(second + row);
      for (int i = 0; i < 4; ++i) sum.at[i] = fmaf(left.at[i], right.at[i], sum.at[i]);
    }
    return (sum.at[0] + sum.at[1]) + (sum.at[2] + sum.at[3]);
  }

  const TiledNet& tiled_;
  const Net& net_;
  double* sums_;
  float *work_, *x_, *by_warp_, *weights_;
  int32_t* offsets_;
  const Rows* rows_ = nullptr;
  int64_t begin_ = 0;
  int count_ = 0, staged_panel_ = -1;
};

// One parameter's step, from the gradient's sum over `rows` rows.
__device__ __forceinline__ void step_parameter(const DeviceJob& job, int place, double sum,
                                               int64_t rows, const StepFactors& factors) {
  const OptimizerState& state = job.state;
  float& weight = job.net.net.theta[place];
  weight = updated(job.steps.rule, weight, float(sum / double(rows)), state.penalty[place],
                   state.m[place], state.v[place], factors);
}

}  // namespace prada::cuda
