// Drives the kernels that train bundles and sum by cell.
#include "cuda/session.cuh"

namespace prada::cuda {
namespace {

constexpr int kMaxGroups = 32;               // of bundles, which are scored side by side
constexpr int64_t kMaxStepRows = 1 << 14;    // in one launch; a larger batch takes several
constexpr int64_t kCellCost = 4 * kThreads;  // every thread looks at every row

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
          job.steps,
          job.fold_column,
          job.first_fold};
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

void add_to_cells(Session& session, const Table& table, const CellJob& job) {
  const int64_t rows = table.rows.count, size = job.count * job.parts * 2;
  if (!rows || !job.grids) return;
  std::vector<Axis> axes(job.axis, job.axis + job.axes);
  for (Axis& axis : axes) axis.bin_of = session.upload(axis.bin_of, axis.slots + 1);
  CellJob on_device = job;
  on_device.axis = session.upload(axes);
  on_device.grid = session.upload(job.grid, job.grids);
  on_device.cells = session.upload<double>(job.cells, size);
  const float* values = session.upload(job.values, job.lines * rows);
  const float* weight = session.upload(job.weight, rows);
  session.for_each_slab(table, {0, rows}, cost_of_blocks(job.grids, kCellCost), rows,
                        [&](const Rows& slab, int64_t first_row) {
                          on_device.values = values + first_row;
                          on_device.weight = weight + first_row;
                          launch_cells(on_device, rows, slab, session.stream());
                        });
  session.download(job.cells, on_device.cells, size);
  session.finish();
}

}  // namespace prada::cuda
