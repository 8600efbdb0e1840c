#include "cpu/scaling.h"

#include <algorithm>
#include <cstring>

#include "cpu/team.h"

namespace prada::cpu {
namespace {

using Pair = double __attribute__((vector_size(16)));
using FloatPair = float __attribute__((vector_size(8)));

constexpr int64_t kBlockRows =
    256;  // of every column in turn, so that row-major input is read once
constexpr int64_t kTaskCells = 1 << 17;

template <class T>
bool scale_block(const ScaledColumn column, int64_t begin, int64_t end) {
  const auto at = [&](int64_t row) {
    return *reinterpret_cast<const T*>(column.from + row * column.stride);
  };
  const Pair low = {column.low, column.low}, high = {column.high, column.high};
  Pair spoiled = {};  // x - x is zero, unless x is infinite or NaN
  const auto scaled = [&](Pair x) {
    spoiled += x - x;
    x = x > low ? x : low;
    x = x < high ? x : high;
    return __builtin_convertvector((x - column.center) / column.spread, FloatPair);
  };
  int64_t row = begin;
  for (; row + 2 <= end; row += 2) {
    const FloatPair values = scaled(Pair{at(row), at(row + 1)});
    std::memcpy(column.to + row, &values, sizeof values);
  }
  if (row < end) column.to[row] = scaled(Pair{at(row), 0})[0];
  return spoiled[0] + spoiled[1] == 0;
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
      for (const ScaledColumn& column : columns) {
        const auto scale = column.is_double ? scale_block<double> : scale_block<float>;
        if (!scale(column, begin, std::min(last, begin + kBlockRows))) finite = false;
      }
    }
  });
  return finite;
}

}  // namespace prada::cpu
