// Threads share a step by bundles, not by rows, so a table and its gradient stay in one cache and
// nothing has to be added up but the rows' scores. The bundles are cut into groups that depend on
// the job alone, and the groups' scores are added in order: the bits do not depend on the threads.
#include "cpu/bundles.h"

#include <algorithm>
#include <atomic>

#include "cpu/chunks.h"
#include "cpu/team.h"

namespace prada::cpu {
namespace {

constexpr int kMaxGroups = 16;
constexpr int kLeastShare = 3;  // bundles for each thread: fewer are not worth a hand-over
// Threads meet after so many strips. One thread takes a strip at a time, which keeps less in cache.
constexpr int kSharedStrips = 4;
constexpr int64_t kKept = kStripRows * kBundleUnits;  // activations of a bundle on a strip

int groups_for(int bundles) {
  return std::min(std::clamp(bundles / 8 * 2, 2, kMaxGroups), bundles);
}

Strip strip_at(const Rows& rows, int64_t begin, int64_t end) {
  return {rows.x + begin, rows.column_stride, int(std::min<int64_t>(end - begin, kStripRows))};
}

class Trainer {
 public:
  Trainer(const Kernels& kernels, const Rows& rows, const BundleJob& job, int threads, Watch& watch)
      : kernels_(kernels),
        rows_(rows),
        job_(job),
        groups_(groups_for(job.bundles.count)),
        team_(std::clamp(job.bundles.count / kLeastShare, 1, std::min(threads, groups_)), watch),
        strips_(team_.size() > 1 ? kSharedStrips : 1),
        activations_(job.bundles.count * strips_ * kKept),
        scores_(groups_ * strips_ * kStripRows),
        slopes_(strips_ * kStripRows) {}

  // One meeting takes a group back through the last rows, and forward through the next.
  void run() {
    const Steps& steps = job_.steps;
    const Team::Work work = [&](int64_t, int member) { advance(claim(member)); };
    for (int64_t step = steps.first; step < steps.first + steps.count; ++step) {
      team_.watch().check();
      const RowRange batch = batch_at(steps, step, rows_.count);
      for (int64_t row = batch.begin; row < batch.end; row = ahead_.end) {
        ahead_ = {row, std::min(row + strips_ * kStripRows, batch.end)};
        meet(work);
        take_slopes();
        behind_ = ahead_;
        ended_step_ = ahead_.end == batch.end ? step : -1;
      }
    }
    ahead_ = {0, 0};
    meet(work);
  }

 private:
  void meet(const Team::Work& work) {
    ++meeting_;
    team_.run(groups_, work);
  }

  // A member takes its own groups first, and then, from the far end, those of one who is late.
  int claim(int member) {
    const int own = member * groups_ / team_.size(), end = (member + 1) * groups_ / team_.size();
    for (int tried = 0;; ++tried) {
      const int others = tried - (end - own);
      const int group = others < 0 ? own + tried : (own + groups_ - 1 - others) % groups_;
      std::atomic<int64_t>& last = claims_[group].meeting;
      if (last.load() != meeting_ && last.exchange(meeting_) != meeting_) return group;
    }
  }

  void advance(int group) {
    const Bundles& bundles = job_.bundles;
    const int first = group * bundles.count / groups_, last = (group + 1) * bundles.count / groups_;
    const auto kept = [&](int64_t strip) {
      return activations_.data() + (first * strips_ + strip * (last - first)) * kKept;
    };
    for (int64_t i = 0, row = behind_.begin; row < behind_.end; ++i, row += kStripRows) {
      kernels_.bundle_backward(bundles, first, last, strip_at(rows_, row, behind_.end), kept(i),
                               slopes_.data() + i * kStripRows, job_.gradient);
    }
    if (ended_step_ >= 0) kernels_.bundle_update(job_, first, last, ended_step_);
    for (int64_t i = 0, row = ahead_.begin; row < ahead_.end; ++i, row += kStripRows) {
      kernels_.bundle_forward(bundles, first, last, strip_at(rows_, row, ahead_.end), kept(i),
                              scores_.data() + (group * strips_ + i) * kStripRows);
    }
  }

  void take_slopes() {
    for (int64_t i = 0, row = ahead_.begin; row < ahead_.end; ++i, row += kStripRows) {
      const int count = strip_at(rows_, row, ahead_.end).count;
      alignas(64) float y[kStripRows] = {}, weight[kStripRows] = {}, sums[kStripRows] = {};
      std::copy_n(rows_.y + row, count, y);
      if (rows_.offset) std::copy_n(rows_.offset + row, count, sums);
      for (int k = 0; k < count; ++k) weight[k] = rows_.weight ? rows_.weight[row + k] : 1.0f;
      for (int group = 0; group < groups_; ++group) {
        const float* own = scores_.data() + (group * strips_ + i) * kStripRows;
        for (int k = 0; k < kStripRows; ++k) sums[k] += own[k];
      }
      kernels_.strip_slopes(rows_.loss, y, weight, sums);
      std::copy_n(sums, kStripRows, slopes_.data() + i * kStripRows);
    }
  }

  struct alignas(64) Claim {
    std::atomic<int64_t> meeting{0};
  };

  const Kernels& kernels_;
  const Rows& rows_;
  const BundleJob& job_;
  const int groups_;
  Team team_;
  const int64_t strips_;
  Buffer<float> activations_, scores_, slopes_;
  Claim claims_[kMaxGroups];
  int64_t meeting_ = 0, ended_step_ = -1;
  RowRange behind_{0, 0}, ahead_{0, 0};
};

}  // namespace

void train_bundles(const Kernels& kernels, const Rows& rows, const BundleJob& job, int threads,
                   Watch& watch) {
  if (job.bundles.count) Trainer(kernels, rows, job, threads, watch).run();
}

void bundle_scores(const Kernels& kernels, const Rows& rows, const Bundles& bundles, float* out,
                   int threads, Watch& watch) {
  constexpr int64_t kTaskRows = 64 * kStripRows;
  const int64_t tasks = (rows.count + kTaskRows - 1) / kTaskRows;
  Team team(int(std::clamp<int64_t>(tasks * bundles.count / 16, 1, threads)), watch);
  std::vector<Buffer<float>> activations;
  for (int i = 0; i < team.size(); ++i) activations.emplace_back(bundles.count * kKept);
  team.run(tasks, [&](int64_t task, int member) {
    watch.check();
    const int64_t end = std::min((task + 1) * kTaskRows, rows.count);
    for (int64_t row = task * kTaskRows; row < end; row += kStripRows) {
      const Strip strip = strip_at(rows, row, end);
      float scores[kStripRows];
      kernels.bundle_forward(bundles, 0, bundles.count, strip, activations[member].data(), scores);
      std::copy_n(scores, strip.count, out + row);
    }
  });
}

}  // namespace prada::cpu
