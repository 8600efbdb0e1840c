// Drives the training kernels.
#include "cuda/session.cuh"

namespace prada::cuda {
namespace {

// Up to this batch, two launches for each step would cost more than one block's extra time.
constexpr int64_t kSmallBatch = 4 * kTileRows;

int64_t row_cost(const Net& net) { return 2 * forward_cost(net) + net.size(); }

int64_t batch_of(const Job& job) { return std::min(job.steps.batch, job.table->rows.count); }

void add_gradient(Session& session, const Table& table, RowRange range, const DeviceNet& net,
                  int blocks, double* partials) {
  session.for_each_slab(table, range, row_cost(net.program.net), range.end,
                        [&](const Rows& slab, int64_t first_row) {
                          const bool add = first_row > range.begin;
                          launch_gradient(net, slab, blocks, add, partials, session.stream());
                        });
}

DeviceJob upload(Session& session, const Job& job) {
  const int32_t size = job.net.size();
  return {session.upload(Plan(job.net, job.table->rows.columns, kPitch)),
          static_cast<const DeviceTable*>(job.table)->on_device,
          {session.upload(job.penalty, size), session.upload<float>(job.m, size),
           session.upload<float>(job.v, size), session.zeros<double>(1)},
          job.steps};
}

void download(Session& session, const DeviceJob& from, Job& job) {
  session.download(job.net.theta, from.net.program.net.theta, job.net.size());
  session.download(job.m, from.state.m, job.net.size());
  session.download(job.v, from.state.v, job.net.size());
  session.download(&job.loss, from.state.loss_sum, 1);
  job.loss /= rows_visited(job.steps, job.table->rows.count);
}

// The host only queues: with resident rows, nothing waits between steps.
void run_large(Session& session, const Job& job, const DeviceJob& on_device) {
  const Steps& steps = job.steps;
  const int blocks = gradient_blocks(job.net, batch_of(job));
  double* partials = session.allocate<double>(int64_t(blocks) * (job.net.size() + 1));
  for (int64_t step = steps.first; step < steps.first + steps.count; ++step) {
    const RowRange batch = batch_at(steps, step, job.table->rows.count);
    add_gradient(session, *job.table, batch, on_device.net, blocks, partials);
    launch_update(on_device.net.program.net, on_device.state, partials, blocks,
                  batch.end - batch.begin, steps.rule, factors_at(steps, step), session.stream());
  }
}

void run_small(Session& session, const std::vector<DeviceJob>& jobs) {
  size_t shared_bytes = 0;
  int64_t steps = 0, step_cost = 1;
  for (const DeviceJob& job : jobs) {
    const Net& net = job.net.program.net;
    shared_bytes = std::max(shared_bytes, shared_bytes_for(net, job.net.used_count));
    steps = std::max(steps, job.steps.count);
    step_cost = std::max(step_cost, kSmallBatch * row_cost(net));
  }
  // A lone block has about a hundredth of the device, so its work counts a hundred times.
  step_cost *= std::max<int64_t>(100, jobs.size());
  const int64_t slice = std::clamp<int64_t>(Session::kStride / step_cost, 1, 4096);
  const DeviceJob* on_device = session.upload(jobs.data(), jobs.size());
  for (int64_t done = 0; done < steps; done += slice) {
    launch_many_fits(on_device, int(jobs.size()), shared_bytes, done, slice, session.stream());
    session.pace(Session::kStride);
  }
}

}  // namespace

void train(Session& session, std::vector<Job>& jobs) {
  std::vector<DeviceJob> all, small;
  for (const Job& job : jobs) {
    const DeviceJob& on_device = all.emplace_back(upload(session, job));
    if (static_cast<const DeviceTable*>(job.table)->resident && batch_of(job) <= kSmallBatch &&
        shared_bytes_for(job.net, on_device.net.used_count) <= shared_limit()) {
      small.push_back(on_device);
    } else {
      run_large(session, job, on_device);
    }
  }
  run_small(session, small);
  for (size_t i = 0; i < jobs.size(); ++i) download(session, all[i], jobs[i]);
}

void gradient(Session& session, const Table& table, const Net& net, double* out) {
  const int64_t rows = table.rows.count, size = net.size() + 1;
  const int blocks = gradient_blocks(net, rows);
  const DeviceNet on_device = session.upload(Plan(net, table.rows.columns, kPitch));
  double* partials = session.allocate<double>(blocks * size);
  double* sums = session.allocate<double>(size);
  add_gradient(session, table, {0, rows}, on_device, blocks, partials);
  launch_sum(partials, blocks, size, size, 1 / double(rows), sums, session.stream());
  session.download(out, sums, size);
}

}  // namespace prada::cuda
