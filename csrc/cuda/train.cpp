// Drives the training kernels.
#include "cuda/session.cuh"
#include "cuda/tiling.h"

namespace prada::cuda {
namespace {

// Up to this batch, two launches for each step would cost more than one block's extra time.
constexpr int64_t kSmallBatch = 4 * kTileRows;
constexpr size_t kMostInAGrid = 65535;  // along its second axis

int64_t row_cost(const Net& net) { return 2 * forward_cost(net) + net.size(); }

int64_t batch_of(const Job& job) { return std::min(job.steps.batch, job.table->rows.count); }

TiledNet upload_tiled(Session& session, const Net& net, int64_t columns) {
  const Tiling tiling(net, columns);
  const Net bare{nullptr,   nullptr,   nullptr,     session.upload<float>(net.theta, net.size()),
                 net.units, net.links, net.linears, session.upload(net.lookups)};
  return {bare, int32_t(tiling.used.size()), session.upload(tiling.used),
          session.upload(tiling.piece_start), session.upload(tiling.slots)};
}

void add_gradient(Session& session, const Table& table, RowRange range, const TiledNet& net,
                  int blocks, double* partials) {
  session.for_each_slab(
      table, range, row_cost(net.net), range.end, [&](const Rows& slab, int64_t first_row) {
        launch_gradient(net, slab, blocks, first_row > range.begin, partials, session.stream());
      });
}

DeviceJob upload(Session& session, const Job& job, bool is_small) {
  const int32_t size = job.net.size();
  const int blocks = is_small ? 1 : gradient_blocks(job.net, batch_of(job));
  const double no_loss = 0;
  Rows rows = static_cast<const DeviceTable*>(job.table)->on_device;
  rows.count = job.table->rows.count;
  return {upload_tiled(session, job.net, job.table->rows.columns),
          rows,
          {session.upload(job.penalty, size), session.upload<float>(job.m, size),
           session.upload<float>(job.v, size), session.upload(&no_loss, 1)},
          job.steps,
          session.allocate<double>(int64_t(blocks) * (size + 1)),
          blocks};
}

// Jobs that share their launches.
struct Team {
  Team(Session& session, const DeviceJob* jobs, size_t count)
      : list{session.upload(jobs, count), int(count), 0, 0, 0} {
    for (const DeviceJob* job = jobs; job < jobs + count; ++job) {
      list.blocks = std::max(list.blocks, job->blocks);
      list.size = std::max(list.size, job->net.net.size());
      list.width = std::max(list.width, job->net.width());
      steps = std::max(steps, job->steps.count);
      const int64_t cost = std::min(job->steps.batch, job->rows.count) * row_cost(job->net.net);
      step_cost = std::max(step_cost, cost);
    }
  }
  JobList list;
  int64_t steps = 0, step_cost = 1;  // the most of any one job
};

void run_streamed(Session& session, const Table& table, const DeviceJob& job) {
  const Team alone(session, &job, 1);
  for (int64_t done = 0; done < job.steps.count; ++done) {
    const RowRange batch = batch_at(job.steps, job.steps.first + done, job.rows.count);
    add_gradient(session, table, batch, job.net, job.blocks, job.partials);
    launch_updates(alone.list, done, session.stream());
  }
}

// The host only queues: nothing waits between steps.
void run_large(Session& session, const Team& team) {
  for (int64_t done = 0; done < team.steps; ++done) {
    launch_batch_gradients(team.list, done, session.stream());
    launch_updates(team.list, done, session.stream());
    session.pace(team.step_cost * team.list.count);
  }
}

void run_small(Session& session, const Team& team) {
  // A lone block has about a hundredth of the device, so its work counts a hundred times.
  const int64_t step_cost = team.step_cost * std::max(100, team.list.count);
  const int64_t slice = std::clamp<int64_t>(Session::kStride / step_cost, 1, kThreads);
  for (int64_t done = 0; done < team.steps; done += slice) {
    launch_many_fits(team.list, done, slice, session.stream());
    session.pace(slice * step_cost);
  }
}

}  // namespace

void train(Session& session, std::vector<Job>& jobs) {
  std::vector<DeviceJob> all, small, large;
  for (const Job& job : jobs) {
    const bool is_resident = static_cast<const DeviceTable*>(job.table)->resident;
    const bool is_small = is_resident && batch_of(job) <= kSmallBatch;
    all.push_back(upload(session, job, is_small));
    if (is_resident) (is_small ? small : large).push_back(all.back());
    if (!is_resident) run_streamed(session, *job.table, all.back());
  }
  run_small(session, Team(session, small.data(), small.size()));
  for (size_t first = 0; first < large.size(); first += kMostInAGrid) {
    run_large(session, Team(session, &large[first], std::min(kMostInAGrid, large.size() - first)));
  }
  for (size_t i = 0; i < jobs.size(); ++i) {
    const int32_t size = jobs[i].net.size();
    session.download(jobs[i].net.theta, all[i].net.net.theta, size);
    session.download(jobs[i].m, all[i].state.m, size);
    session.download(jobs[i].v, all[i].state.v, size);
    session.download(&jobs[i].loss, all[i].state.loss_sum, 1);
  }
  session.finish();
  for (Job& job : jobs) job.loss /= rows_visited(job.steps, job.table->rows.count);
}

void gradient(Session& session, const Table& table, const Net& net, double* out) {
  const int64_t rows = table.rows.count, size = net.size() + 1;
  const int blocks = gradient_blocks(net, rows);
  const TiledNet on_device = upload_tiled(session, net, table.rows.columns);
  double* partials = session.allocate<double>(blocks * size);
  double* sums = session.allocate<double>(size);
  add_gradient(session, table, {0, rows}, on_device, blocks, partials);
  launch_sum(partials, blocks, size, size, 1 / double(rows), sums, session.stream());
  session.download(out, sums, size);
  session.finish();
}

}  // namespace prada::cuda
