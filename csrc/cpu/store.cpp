#include "cpu/store.h"

#include <algorithm>
#include <vector>

#include "cpu/chunks.h"
#include "cpu/team.h"

namespace prada::cpu {
namespace {

constexpr int64_t kShardRows = 1 << 15;
constexpr int64_t kRowsForAThread = 1 << 16;  // fewer take less time than starting one

int64_t shards_of(int64_t rows) { return (rows + kShardRows - 1) / kShardRows; }

int threads_for(const Crew& crew, int64_t rows, int64_t rows_for_a_thread = kRowsForAThread) {
  return int(std::clamp<int64_t>(rows / rows_for_a_thread, 1, crew.threads));
}

// Calls work(shard, member, begin, end).
template <class Work>
void for_each_shard(Team& team, int64_t rows, Work work) {
  team.run(shards_of(rows), [&](int64_t shard, int member) {
    team.watch().check();
    work(shard, member, shard * kShardRows, std::min((shard + 1) * kShardRows, rows));
  });
}

}  // namespace

void find_codes(const Crew& crew, const Rows& rows, const Axis& axis, int32_t* codes) {
  Team team(threads_for(crew, rows.count, kShardRows), crew.watch);
  for_each_shard(team, rows.count, [&](int64_t, int, int64_t begin, int64_t end) {
    crew.kernels.find_codes(rows, axis, begin, end, codes);
  });
}

void reweigh(const Crew& crew, const Store& store, const Loss& loss, double* moments) {
  constexpr int kWidth = 2 * kMoments;
  std::vector<double> by_shard(shards_of(store.count) * kWidth);
  Team team(threads_for(crew, store.count), crew.watch);
  for_each_shard(team, store.count, [&](int64_t shard, int, int64_t begin, int64_t end) {
    double totals[kWidth] = {};
    crew.kernels.reweigh(store, loss, begin, end, totals);
    std::copy_n(totals, kWidth, by_shard.data() + shard * kWidth);
  });
  std::fill_n(moments, kWidth, 0.0);
  for (size_t i = 0; i < by_shard.size(); ++i) moments[i % kWidth] += by_shard[i];
}

void sum_by_cell(const Crew& crew, const Store& store, const SumJob& job, int64_t* sums) {
  // A helper clears and adds a copy of the cells, which must take less time than its rows.
  const int64_t size = 2 * int64_t(job.parts + 1) * job.grid.cells;
  Team team(threads_for(crew, store.count, std::max(size, kRowsForAThread)), crew.watch);
  const Buffer<int64_t> copies((team.size() - 1) * size);
  const auto copy_of = [&](int64_t member) {
    return member ? copies.data() + (member - 1) * size : sums;
  };
  team.run(team.size(), [&](int64_t member, int) { std::fill_n(copy_of(member), size, 0); });
  for_each_shard(team, store.count, [&](int64_t, int member, int64_t begin, int64_t end) {
    crew.kernels.add_to_cells(store, job, begin, end, copy_of(member));
  });
  for_each_shard(team, size, [&](int64_t, int, int64_t begin, int64_t end) {
    for (int member = 1; member < team.size(); ++member) {
      const int64_t* copy = copy_of(member);
      for (int64_t i = begin; i < end; ++i) sums[i] += copy[i];
    }
  });
}

void add_table(const Crew& crew, const Store& store, const Grid& grid, const float* table) {
  Team team(threads_for(crew, store.count), crew.watch);
  for_each_shard(team, store.count, [&](int64_t, int, int64_t begin, int64_t end) {
    crew.kernels.add_table(store, grid, table, begin, end);
  });
}

}  // namespace prada::cpu
