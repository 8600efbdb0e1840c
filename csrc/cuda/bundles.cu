// Bundles. A thread takes a row through all sixteen units, so a level's weights are one 64-byte
// read. A step is two launches: the rows' scores, and then a block for each bundle.
#include "cuda/device.cuh"
#include "cuda/kernels.cuh"

namespace prada::cuda {
namespace {

constexpr int kLinePitch = kBundleUnits + 1;  // odd, so that a warp's rows fall in different banks
constexpr int kOwners = kThreads / kBundleUnits;

struct Line {
  float at[kBundleUnits];
};

__device__ __forceinline__ Line line_at(const Bundles& bundles, int32_t line) {
  Line own;
  for (int u = 0; u < kBundleUnits; u += 4) {
    const Four four = load_four(bundles.theta + line * kBundleUnits + u);
    for (int i = 0; i < 4; ++i) own.at[u + i] = four.at[i];
  }
  return own;
}

__device__ __forceinline__ Line activations(const Bundles& bundles, const Bundle& bundle,
                                            const Rows& rows, int64_t row) {
  Line z = line_at(bundles, bundle.at);
  for (int j = 0; j < bundle.numbers + bundle.categories; ++j) {
    const BundleLink link = bundles.link[bundle.first_link + j];
    const float x = input_at(rows, row, link.column);
    const Line weights = line_at(bundles, link.at + (link.levels ? level_in(x, link.levels) : 0));
    const float factor = link.levels ? 1.0f : x;
    for (int u = 0; u < kBundleUnits; ++u) z.at[u] = fmaf(factor, weights.at[u], z.at[u]);
  }
  for (int u = 0; u < kBundleUnits; ++u) z.at[u] = rough_activation(z.at[u]);
  return z;
}

__global__ void __launch_bounds__(kThreads, 2)
    bundle_scores_kernel(Bundles bundles, Rows rows, float* out) {
  const int64_t row = grid_thread();
  if (row >= rows.count) return;
  float score = 0;
  for (int k = blockIdx.y; k < bundles.count; k += gridDim.y) {
    const Bundle bundle = bundles.bundle[k];
    const Line a = activations(bundles, bundle, rows, row), w2 = line_at(bundles, bundle.at + 1);
    float sum = 0;
    for (int u = 0; u < kBundleUnits; ++u) sum = fmaf(w2.at[u], a.at[u], sum);
    score += sum;
  }
  out[blockIdx.y * rows.count + row] = score;
}

__device__ __forceinline__ float slope_at(const BundleStep& step, const Rows& rows, int64_t row) {
  float score = rows.offset ? rows.offset[row] : 0.0f;
  for (int group = 0; group < step.groups; ++group) score += step.scores[group * rows.count + row];
  const float weight = rows.weight ? rows.weight[row] : 1.0f;
  return row_loss<Scalar>(rows.loss, score, rows.y[row], weight).slope;
}

// Each entry of the gradient belongs to one thread, which adds the rows in order. So the bits do
// not depend on where the rows were cut into tiles, slabs or calls.
// `for_z` and `for_w2` are (count, kLinePitch): the loss's derivatives on the rows from `begin` on.
__device__ __forceinline__ void add_tile(const BundleJob& job, const Bundle& bundle,
                                         const Rows& rows, int64_t begin, int count,
                                         const float* for_z, const float* for_w2) {
  const int unit = threadIdx.x % kBundleUnits, owner = threadIdx.x / kBundleUnits;
  const BundleLink* link = job.bundles.link + bundle.first_link;
  for (int line = owner; line < 2 + bundle.numbers; line += kOwners) {
    const float* from = (line == 1 ? for_w2 : for_z) + unit;
    const int32_t column = line < 2 ? -1 : link[line - 2].column;
    float* to = job.gradient + (bundle.at + line) * kBundleUnits + unit;
    float sum = *to;
    for (int i = 0; i < count; ++i) {
      sum = fmaf(column < 0 ? 1.0f : input_at(rows, begin + i, column), from[i * kLinePitch], sum);
    }
    *to = sum;
  }
  for (int j = bundle.numbers; j < bundle.numbers + bundle.categories; ++j) {
    const BundleLink own = link[j];
    for (int i = 0; i < count; ++i) {
      const int32_t level = level_in(input_at(rows, begin + i, own.column), own.levels);
      if (level % kOwners != owner) continue;
      job.gradient[(own.at + level) * kBundleUnits + unit] += for_z[i * kLinePitch + unit];
    }
  }
}

// `w2_line` is the line that has the penalty, or -1.
__device__ __forceinline__ void update_lines(const BundleJob& job, int32_t first, int32_t lines,
                                             int32_t w2_line, int64_t period,
                                             const StepFactors& shared) {
  const int unit = threadIdx.x % kBundleUnits;
  const float scale = gradient_scale(job.steps, period);
  for (int32_t line = first + threadIdx.x / kBundleUnits; line < first + lines; line += kOwners) {
    StepFactors factors = shared;
    factors.rate *= job.rate[line];
    const float penalty = line == w2_line ? job.penalty[blockIdx.x * kBundleUnits + unit] : 0.0f;
    const int32_t at = line * kBundleUnits + unit;
    job.bundles.theta[at] =
        updated_in_bundle(job.bundles.theta[at], scale * job.gradient[at], job.decay[line], penalty,
                          job.bound[line], job.m[at], job.v[at], factors);
    job.gradient[at] = 0;
  }
}

// Each tanh is computed again, so no activation reaches global memory.
__global__ void __launch_bounds__(kThreads, 2)
    bundle_step_kernel(const __grid_constant__ BundleStep step, const __grid_constant__ Rows rows) {
  const BundleJob& job = step.job;
  const Bundle bundle = job.bundles.bundle[blockIdx.x];
  float *for_z = reinterpret_cast<float*>(block_memory), *for_w2 = for_z + kThreads * kLinePitch;
  for (int64_t begin = 0; begin < rows.count; begin += kThreads) {
    const int count = int(rows.count - begin < kThreads ? rows.count - begin : kThreads);
    if (const int i = threadIdx.x; i < count) {
      const float slope = slope_at(step, rows, begin + i);
      const Line a = activations(job.bundles, bundle, rows, begin + i);
      const Line w2 = line_at(job.bundles, bundle.at + 1);
      for (int u = 0; u < kBundleUnits; ++u) {
        const float product = slope * a.at[u];
        for_w2[i * kLinePitch + u] = product;
        for_z[i * kLinePitch + u] = w2.at[u] * fmaf(-product, a.at[u], slope);
      }
    }
    __syncthreads();
    add_tile(job, bundle, rows, begin, count, for_z, for_w2);
    __syncthreads();
  }
  if (step.ended < 0) return;
  update_lines(job, bundle.at, 2 + bundle.numbers, bundle.at + 1, 1, step.factors);
  for (int j = bundle.numbers; j < bundle.numbers + bundle.categories; ++j) {
    const BundleLink link = job.bundles.link[bundle.first_link + j];
    const int64_t period = update_period(link.levels, job.steps.batch);
    if ((step.ended + 1) % period) continue;
    update_lines(job, link.at, link.levels, -1, period,
                 period == 1 ? step.factors : bundle_factors(job.steps, step.ended, period));
  }
}

}  // namespace

void launch_bundle_scores(const Bundles& bundles, const Rows& rows, int groups, float* out,
                          cudaStream_t stream) {
  launch(bundle_scores_kernel, dim3(blocks_for(rows.count), groups), 0, stream, bundles, rows, out);
}

void launch_bundle_step(const BundleStep& step, const Rows& rows, cudaStream_t stream) {
  launch_bundle_scores(step.job.bundles, rows, step.groups, step.scores, stream);
  launch(bundle_step_kernel, step.job.bundles.count, 2 * kThreads * kLinePitch * sizeof(float),
         stream, step, rows);
}

}  // namespace prada::cuda
