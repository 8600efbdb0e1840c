// A pass over rows, split into shards for the threads.
//
// The shards depend on the job alone, and their sums are added in order. That is why the bits of a
// result do not depend on the number of threads.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/chunks.h"
#include "cpu/team.h"

namespace prada::cpu {

// What a kernel needs. `row_cost` is roughly its multiply-adds for one row.
struct Demand {
  int64_t row_cost, scratch_columns, sums;
  int64_t lookups = 0;  // each is a column too

  // Long chunks fold their lanes less often, but many long columns would overflow the L2 cache.
  int64_t chunk_rows() const {
    return lookups > 320                     ? kChunkRows / 4
           : scratch_columns + lookups > 160 ? kChunkRows / 2
                                             : kChunkRows;
  }
  int64_t chunks_in(int64_t rows) const { return (rows + chunk_rows() - 1) / chunk_rows(); }
};

class Pass {
 public:
  Pass(const Kernels& kernels, const Plan& plan, const Rows& rows, const Demand& demand, Team& team)
      : rows_(rows), demand_(demand), team_(team) {
    for (int member = 0; member < team.size(); ++member) {
      workspaces_.emplace_back(plan, demand.scratch_columns, kernels.row_multiple);
    }
  }

  static int shards(const Demand& demand, int64_t rows) {
    constexpr int64_t kMinCost = 1 << 20;  // some tens of microseconds: worth a hand-over
    constexpr int64_t kMaxSums = 1 << 23;  // 64 MB of partial sums
    const int64_t least_cost = std::max(kMinCost, 1024 * demand.sums);  // and its own sums
    const int64_t least_chunks = 1 + least_cost / (demand.row_cost * demand.chunk_rows());
    const int64_t most = std::min({demand.chunks_in(rows) / least_chunks,
                                   kMaxSums / (demand.sums + 1), int64_t{demand.sums ? 64 : 1024}});
    int count = 1;  // a power of two divides evenly among the usual thread counts
    while (2 * count <= most) count *= 2;
    return count;
  }

  // Calls visit(chunk, first row, real rows, shard) on every chunk of the range.
  template <class Visit>
  void for_each_chunk(RowRange range, Visit visit) {
    const int64_t chunks = demand_.chunks_in(range.end - range.begin);
    const int count = shards(demand_, range.end - range.begin);
    const auto run_shard = [&](int64_t shard, int member) {
      for (int64_t i = chunks * shard / count; i < chunks * (shard + 1) / count; ++i) {
        team_.watch().check();
        const int64_t begin = range.begin + i * demand_.chunk_rows();
        const int real = int(std::min(demand_.chunk_rows(), range.end - begin));
        visit(workspaces_[member].gather(rows_, begin, real), begin, real, shard);
      }
    };
    team_.run(count, std::cref(run_shard));
  }

  // Calls add(chunk, sums) on every chunk, and returns the totals, good until the next call.
  template <class Add>
  const double* sum(RowRange range, Add add) {
    const int count = shards(demand_, range.end - range.begin);
    while (int(partials_.size()) < count) partials_.emplace_back(demand_.sums);
    if (range.begin == range.end) std::fill_n(partials_[0].data(), demand_.sums, 0.0);
    const int64_t chunks = demand_.chunks_in(range.end - range.begin);
    for_each_chunk(range, [&](const Chunk& chunk, int64_t begin, int, int64_t shard) {
      double* sums = partials_[shard].data();
      const int64_t first_of_shard = range.begin + chunks * shard / count * demand_.chunk_rows();
      if (begin == first_of_shard) std::fill_n(sums, demand_.sums, 0.0);
      add(chunk, sums);
    });
    double* total = partials_[0].data();
    for (int shard = 1; shard < count; ++shard) {
      const double* part = partials_[shard].data();
      for (int64_t i = 0; i < demand_.sums; ++i) total[i] += part[i];
    }
    return total;
  }

 private:
  const Rows& rows_;
  Demand demand_;
  Team& team_;
  std::vector<Workspace> workspaces_;
  std::vector<Buffer<double>> partials_;
};

}  // namespace prada::cpu
