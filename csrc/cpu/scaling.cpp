#include "cpu/scaling.h"

#include <algorithm>
#include <cstring>

#include "cpu/team.h"

namespace prada::cpu {
namespace {

using Pair = double __attribute__((vector_size(16)));
using Bits = int64_t __attribute__((vector_size(16)));
using FloatPair = float __attribute__((vector_size(8)));

// Of every column in turn, so that row-major input is read once.
constexpr int64_t kBlockRows = 128;
constexpr int64_t kTaskCells = 1 << 17;

template <class T>
bool scale_block(const ScaledColumn column, int64_t begin, int64_t end) {
  const auto at = [&](int64_t row) {
    return *reinterpret_cast<const T*>(column.from + row * column.stride);
  };
  const Pair low = {column.low, column.low}, high = {column.high, column.high};
  const double factor = 1 / column.spread;
  Bits spoiled = {};  // x - x is +0, unless x is infinite or NaN
  const auto scaled = [&](Pair x) {
    spoiled |= Bits(x - x);
    x = x > low ? x : low;
    x = x < high ? x : high;
    return __builtin_convertvector((x - column.center) * factor, FloatPair);
  };
  int64_t row = begin;
#pragma GCC unroll 4
  for (; row + 2 <= end; row += 2) {
    const FloatPair values = scaled(Pair{at(row), at(row + 1)});
    std::memcpy(column.to + row, &values, sizeof values);
  }
  if (row < end) column.to[row] = scaled(Pair{at(row), 0})[0];
  return (spoiled[0] | spoiled[1]) == 0;
}

// In row-major input, a block's first column would wait for every cache line and the others for
// none. So each column fetches its share of a later block.
void prefetch_share(const ScaledColumn& first, int64_t row, int64_t share, int64_t shares) {
  if (first.stride <= 8 || first.stride > 16 * shares) return;
  const int64_t bytes = kBlockRows * first.stride;
  const uintptr_t block = uintptr_t(first.from) + row * first.stride;
  for (int64_t at = bytes * share / shares; at < bytes * (share + 1) / shares; at += 64) {
    __builtin_prefetch(reinterpret_cast<const char*>(block + at), 0, 2);
  }
}

}  // namespace

bool scale_columns(const std::vector<ScaledColumn>& columns, int64_t rows, int threads,
                   Watch& watch) {
  const int64_t task_rows =
      kBlockRows * (1 + kTaskCells / kBlockRows / int64_t(columns.size() + 1));
  const int64_t tasks = (rows + task_rows - 1) / task_rows;
  std::atomic<bool> finite{true};
  Team team(int(std::clamp<int64_t>(tasks, 1, threads)), watch);
  team.run(tasks, [&](int64_t task, int) {
    watch.check();
    const FlushDenormals as_numpy_does(false);
    const int64_t last = std::min(rows, (task + 1) * task_rows);
    for (int64_t begin = task * task_rows; begin < last; begin += kBlockRows) {
      for (size_t k = 0; k < columns.size(); ++k) {
        const ScaledColumn& column = columns[k];
        prefetch_share(columns[0], begin + 2 * kBlockRows, k, columns.size());
        const auto scale = column.is_double ? scale_block<double> : scale_block<float>;
        if (!scale(column, begin, std::min(last, begin + kBlockRows))) finite = false;
      }
    }
  });
  return finite;
}

}  // namespace prada::cpu
