// Drives the kernels that train bundles.
#include "cuda/session.cuh"

namespace prada::cuda {
namespace {

constexpr int kMaxGroups = 32;             // of bundles, which are scored side by side
constexpr int64_t kMaxStepRows = 1 << 14;  // in one launch; a larger batch takes several

// A lone block has about a hundredth of the device, so fewer blocks take no less time.
int64_t cost_of_blocks(int64_t blocks, int64_t each) {
  return std::max<int64_t>(blocks, 100) * each;
}

BundleJob upload(Session& session, const BundleJob& job) {
  const int64_t lines = job.bundles.lines, size = lines * kBundleUnits;
  return {session.upload(job.bundles),
          session.upload(job.rate, lines),
          session.upload(job.decay, lines),
          session.upload(job.bound, lines),
          session.upload(job.penalty, int64_t(job.bundles.count) * kBundleUnits),
          session.upload<float>(job.m, size),
          session.upload<float>(job.v, size),
          session.upload<float>(job.gradient, size),
          job.steps};
}

}  // namespace

// The host only queues. A slab holds many batches, so streamed rows need no wait for each step.
void train_bundles(Session& session, const Table& table, const BundleJob& job) {
  if (!job.bundles.count) return;
  const Steps& steps = job.steps;
  const int64_t rows = table.rows.count, batches = blocks_for(rows, steps.batch);
  const int64_t row_cost = cost_of_blocks(job.bundles.count, 4 * kBundleCost);
  const int groups = std::min(job.bundles.count, kMaxGroups);
  float* scores = session.allocate<float>(groups * std::min(steps.batch, kMaxStepRows));
  BundleStep queued{upload(session, job), scores, groups, -1, {}};

  int64_t step = steps.first;
  const auto queue_steps = [&](const Rows& slab, int64_t first_row) {
    for (int64_t begin = 0, end; begin < slab.count; begin = end) {
      const int64_t batch_end = batch_at(steps, step, rows).end - first_row;
      end = std::min({batch_end, slab.count, begin + kMaxStepRows});
      queued.factors = bundle_factors(steps, step, 1);
      queued.ended = end == batch_end ? step++ : -1;
      launch_bundle_step(queued, slice(slab, {begin, end}), session.stream());
    }
  };
  while (step < steps.first + steps.count) {  // to the end of an epoch at most
    const int64_t last = std::min(steps.first + steps.count, (step / batches + 1) * batches) - 1;
    const RowRange range{batch_at(steps, step, rows).begin, batch_at(steps, last, rows).end};
    session.for_each_slab(table, range, row_cost, rows, queue_steps);
  }

  const int64_t size = int64_t(job.bundles.lines) * kBundleUnits;
  session.download(job.bundles.theta, queued.job.bundles.theta, size);
  session.download(job.m, queued.job.m, size);
  session.download(job.v, queued.job.v, size);
  session.download(job.gradient, queued.job.gradient, size);
  session.finish();
}

}  // namespace prada::cuda
