// Products between panels of columns of [Jacobian, residual, candidates]. A block builds its two
// panels in shared memory, kDepth rows at a time, and each thread owns 4 x 4 of the products.
#include "cuda/tile.cuh"

namespace prada::cuda {
namespace {

constexpr int kDepth = 32;
constexpr int kRowPitch = 2 * kPanel + 4;
constexpr int kDepthsInFloat = 8;  // 256 rows are summed in float32, as on the CPU

__device__ float entry_at(const Products& products, const Column& column, const Rows& rows,
                          int64_t row, float residual) {
  const Net& net = products.net;
  const float factor = column.input < 0 ? 1.0f : input_at(rows, row, column.input);
  switch (column.kind) {
    case Column::kInput:
      return factor;
    case Column::kUnit:
      return unit_at(net, column.unit, rows, row);
    case Column::kUnitSlope: {
      const float a = unit_at(net, column.unit, rows, row);
      return factor * net.theta[net.w2_at() + column.unit] * fmaf(-a, a, 1.0f);
    }
    case Column::kResidual:
      return residual;
    case Column::kCandidate:
      return unit_at(products.candidates, column.unit, rows, row);
    default:
      return 0;
  }
}

__global__ void __launch_bounds__(kThreads, 2)
    products_kernel(Products products, Rows rows, const double* prediction) {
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
      const bool real = row < rows.count;
      const float weight = real && rows.weight ? rows.weight[row] : 1.0f;
      const float offset = real && rows.offset ? rows.offset[row] : 0.0f;
      const auto [root, residual] =
          real ? working_row(rows.loss, prediction[row] + offset, rows.y[row], weight)
               : WorkingRow{};
      for (int c = threadIdx.x / kWarp; c < 2 * kPanel; c += kWarps) {
        const Column column =
            products.columns[c < kPanel ? pair.left + c : pair.right + c - kPanel];
        panels[lane * kRowPitch + c] =
            real ? root * entry_at(products, column, rows, row, residual) : 0.0f;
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

void launch_products(const Products& products, const Rows& rows, const double* prediction,
                     cudaStream_t stream) {
  launch(products_kernel, dim3(products.pair_count, products.splits),
         kDepth * kRowPitch * sizeof(float), stream, products, rows, prediction);
}

}  // namespace prada::cuda
