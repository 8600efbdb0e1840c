#include "cpu/blocks.h"

#include <algorithm>
#include <deque>
#include <utility>

#include "cpu/backend.h"
#include "cpu/chunks.h"
#include "cpu/team.h"

namespace prada::cpu {
namespace {

constexpr int kGroup = 48;               // of the other columns, in cache at a time
constexpr int64_t kShardCost = 1 << 27;  // multiply-adds: a few milliseconds
constexpr int64_t kMostShards = 8;

struct Shard {
  const BlockTask* task;
  RowRange range;
  int64_t cost;
  bool is_summed;
  std::vector<double> sums;
};

class BlockRunner {
 public:
  BlockRunner(const Kernels& kernels, const Rows& rows, const BlockTask& task)
      : kernels_(kernels),
        rows_(rows),
        task_(task),
        memory_((task.inputs + (task.mixture ? task.width : 0) + kGroup) * kPitch),
        inputs_(memory_.data() + kGroup * kPitch),
        block_(task.mixture ? inputs_ + task.inputs * kPitch : inputs_) {
    for (const Net& net : task.nets) {
      workspaces_.emplace_back(plans_.emplace_back(net, rows.columns, kPitch), 0,
                               kernels.row_multiple);
    }
  }

  void run(Shard& shard, Watch& watch) {
    const int64_t step = task_.inputs <= 160 ? kChunkRows : kChunkRows / 2;
    if (shard.is_summed) shard.sums.assign(task_.width * task_.sums_width, 0.0);
    for (begin_ = shard.range.begin; begin_ < shard.range.end; begin_ += step) {
      watch.check();
      real_ = int(std::min(step, shard.range.end - begin_));
      count_ = (real_ + kernels_.row_multiple - 1) / kernels_.row_multiple * kernels_.row_multiple;
      build();
      if (shard.is_summed) add_products(shard.sums.data());
    }
  }

 private:
  void fetch(const float* column, float* to) const {
    std::copy_n(column + begin_, real_, to);
    std::fill(to + real_, to + count_, 0.0f);
  }

  void build() {
    float *to = inputs_, *spare = memory_.data();
    for (size_t i = 0; i < plans_.size(); ++i) {
      const Chunk chunk = workspaces_[i].gather(rows_, begin_, real_);
      kernels_.term_columns(plans_[i].program(), chunk, chunk.weight, to);
      to += int64_t(task_.nets[i].units + task_.nets[i].linears) * kPitch;
    }
    for (const Columns& own : task_.appended) {
      for (int64_t k = 0; k < own.count; ++k, to += kPitch) fetch(own.first + k * own.stride, to);
    }
    if (task_.mixture) {
      kernels_.mix(inputs_, int(task_.inputs), task_.mixture, int(task_.width), count_, block_);
    }
    if (task_.factors) fetch(task_.factors, spare);
    for (int64_t k = 0; k < task_.width; ++k) {
      float* column = block_ + k * kPitch;
      if (task_.factors) kernels_.multiply(column, column, spare, count_);
      if (task_.out) std::copy_n(column, real_, task_.out + k * rows_.count + begin_);
    }
  }

  void add_products(double* sums) {
    const int width = int(task_.width);
    const int64_t stride = task_.sums_width;
    float* spare = memory_.data();
    kernels_.add_products(block_, width, block_, int(task_.gram_columns), count_, sums, stride);
    sums += task_.gram_columns;
    int held = 0;
    const auto flush = [&] {
      kernels_.add_products(block_, width, spare, held, count_, sums, stride);
      sums += std::exchange(held, 0);
    };
    for (const Columns& own : task_.others) {
      for (int64_t k = 0; k < own.count; ++k) {
        fetch(own.first + k * own.stride, spare + held * kPitch);
        if (++held == kGroup) flush();
      }
    }
    flush();
    if (!task_.noise) return;
    fetch(task_.noise, spare);
    for (int64_t k = 0; k < width; ++k) {
      const float* column = block_ + k * kPitch;
      kernels_.multiply(spare + kPitch, column, spare, count_);
      kernels_.add_products(column, 1, spare + kPitch, 1, count_, sums + k * stride, 0);
    }
  }

  const Kernels& kernels_;
  const Rows& rows_;
  const BlockTask& task_;
  Buffer<float> memory_;  // kGroup spare columns, the inputs, and any mixture of them
  float *inputs_, *block_;
  std::deque<Plan> plans_;
  std::vector<Workspace> workspaces_;
  int64_t begin_ = 0;
  int real_ = 0, count_ = 0;
};

std::vector<Shard> shards_of(const std::vector<BlockTask>& tasks, int64_t summed, int64_t rows) {
  std::vector<Shard> shards;
  for (const BlockTask& task : tasks) {
    const int64_t row_cost =
        task.inputs * (16 + (task.mixture ? task.width : 0)) + task.width * task.sums_width;
    const int64_t count = std::clamp<int64_t>(row_cost * summed / kShardCost, 1, kMostShards);
    for (int64_t i = 0; i < count; ++i) {
      const RowRange range{summed * i / count, summed * (i + 1) / count};
      shards.push_back({&task, range, row_cost * summed / count, true, {}});
    }
    if (task.out && summed < rows) {
      shards.push_back({&task, {summed, rows}, row_cost * (rows - summed), false, {}});
    }
  }
  return shards;
}

}  // namespace

void run_blocks(const std::string& instruction_set, const Rows& rows, int64_t summed,
                const std::vector<BlockTask>& tasks, int threads, Watch& watch) {
  const Kernels& kernels = kernels_for(instruction_set);
  std::vector<Shard> shards = shards_of(tasks, summed, rows.count);
  std::vector<Shard*> queue;  // the dearest first, so that the threads end together
  int64_t cost = 0;
  for (Shard& shard : shards) {
    queue.push_back(&shard);
    cost += shard.cost;
  }
  std::sort(queue.begin(), queue.end(), [](Shard* a, Shard* b) { return a->cost > b->cost; });
  Team team(cost < 1 << 24 ? 1 : int(std::min<int64_t>(threads, queue.size())), watch);
  team.run(queue.size(), [&](int64_t place, int) {
    BlockRunner(kernels, rows, *queue[place]->task).run(*queue[place], watch);
  });

  for (const BlockTask& task : tasks) std::fill_n(task.sums, task.width * task.sums_width, 0.0);
  for (const Shard& shard : shards) {
    for (size_t i = 0; i < shard.sums.size(); ++i) shard.task->sums[i] += shard.sums[i];
  }
  for (const BlockTask& task : tasks) {
    for (int64_t i = 0; i < task.gram_columns; ++i) {
      for (int64_t j = 0; j < i; ++j) {
        task.sums[j * task.sums_width + i] = task.sums[i * task.sums_width + j];
      }
    }
  }
}

}  // namespace prada::cpu
