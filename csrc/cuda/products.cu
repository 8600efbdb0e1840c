// Products between panels of columns of [Jacobian, residual, candidates]. A block builds its two
// panels in shared memory, kDepth rows at a time, and each thread owns 4 x 4 of the products.
#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {
namespace {

constexpr int kDepth = 32;
constexpr int kRowPitch = 2 * kPanel + 4;
constexpr int kDepthsInFloat = 8;  // 256 rows are summed in float32, as on the CPU

// A thread for each row works out, once, what every block of products needs of it.
__global__ void __launch_bounds__(kThreads, 4) per_row_kernel(Products products, Rows rows) {
  const Net &net = products.net, &candidates = products.candidates;
  const int64_t row = grid_thread();
  if (row >= rows.count) return;
  float* units = products.per_row + 2 * rows.count + row;
  double score = double(net.theta[net.b2_at()]) + (rows.offset ? rows.offset[row] : 0.0f);
  for (int unit = 0; unit < net.units; ++unit, units += rows.count) {
    *units = unit_at(net, unit, rows, row);
    score += net.theta[net.w2_at() + unit] * *units;
  }
  for (int k = 0; k < net.linears; ++k) {
    score += net.theta[net.slope_at() + k] * input_at(rows, row, net.linear_input[k]);
  }
  for (int unit = 0; unit < candidates.units; ++unit, units += rows.count) {
    *units = unit_at(candidates, unit, rows, row);
  }
  const WorkingRow own =
      working_row(rows.loss, score, rows.y[row], rows.weight ? rows.weight[row] : 1.0f);
  products.per_row[row] = own.root_weight;
  products.per_row[rows.count + row] = own.residual;
}

__device__ float entry_at(const Products& products, const Column& column, const Rows& rows,
                          int64_t row) {
  const float* own = products.per_row + row;
  const float factor =
      column.input < 0 ? *own : *own * input_at(products.net.lookups, rows, row, column.input);
  if (column.kind == Column::kZero) return 0;
  if (column.kind == Column::kInput) return factor;
  if (column.kind == Column::kResidual) return factor * own[rows.count];
  const float a = own[(2 + column.unit) * rows.count];
  if (column.kind == Column::kUnit) return factor * a;
  return factor * products.net.theta[products.net.w2_at() + column.unit] * fmaf(-a, a, 1.0f);
}

__global__ void __launch_bounds__(kThreads, 2) products_kernel(Products products, Rows rows) {
  float* panels = reinterpret_cast<float*>(block_memory);  // (kDepth, kRowPitch): left, then right
  const PanelPair pair = products.pairs[blockIdx.x];
  const int lane = threadIdx.x % kWarp;
  const int left = 4 * (threadIdx.x / (kPanel / 4)), right = 4 * (threadIdx.x % (kPanel / 4));
  const int64_t block = int64_t(blockIdx.y) * products.pair_count + blockIdx.x;
  double* out = products.partials + (block * kPanel + left) * kPanel + right;

  constexpr int kSpan = kDepth * kDepthsInFloat;
  for (int64_t span = int64_t(blockIdx.y) * kSpan; span < rows.count; span += gridDim.y * kSpan) {
    float sums[4][4] = {};
    for (int64_t begin = span; begin < span + kSpan && begin < rows.count; begin += kDepth) {
      const int64_t row = begin + lane;
      for (int c = threadIdx.x / kWarp; c < 2 * kPanel; c += kWarps) {
        const Column column =
            products.columns[c < kPanel ? pair.left + c : pair.right + c - kPanel];
        panels[lane * kRowPitch + c] =
            row < rows.count ? entry_at(products, column, rows, row) : 0.0f;
      }
      __syncthreads();
      for (int r = 0; r < kDepth; ++r) {
        const Four a = load_four(panels + r * kRowPitch + left);
        const Four b = load_four(panels + r * kRowPitch + kPanel + right);
        for (int i = 0; i < 4; ++i) {
          for (int j = 0; j < 4; ++j) sums[i][j] = fmaf(a.at[i], b.at[j], sums[i][j]);
        }
      }
      __syncthreads();
    }
    for (int i = 0; i < 4; ++i) {
      for (int j = 0; j < 4; ++j) out[i * kPanel + j] += sums[i][j];
    }
  }
}

}  // namespace

void launch_products(const Products& products, const Rows& rows, cudaStream_t stream) {
  launch(per_row_kernel, blocks_for(rows.count), 0, stream, products, rows);
  launch(products_kernel, dim3(products.pair_count, products.splits),
         kDepth * kRowPitch * sizeof(float), stream, products, rows);
}

}  // namespace prada::cuda
