#include "cpu/chunks.h"

#include <algorithm>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace prada::cpu {

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] size_t bytes) {
#if defined(__linux__)
  constexpr uintptr_t kHuge = 1 << 21;
  const uintptr_t begin = (uintptr_t(memory) + kHuge - 1) / kHuge * kHuge;
  const uintptr_t end = (uintptr_t(memory) + bytes) / kHuge * kHuge;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

Workspace::Workspace(const Plan& plan, int64_t scratch_columns, int row_multiple)
    : used_(plan.used_columns()),
      row_multiple_(row_multiple),
      memory_((3 + int64_t(used_.size()) + scratch_columns) * kPitch) {}

Chunk Workspace::gather(const Rows& rows, int64_t begin, int count) {
  const int padded = (count + row_multiple_ - 1) / row_multiple_ * row_multiple_;
  float* to = memory_.data();
  upcoming_.clear();
  const auto copy_column = [&](const float* from, int64_t stride, float fallback) {
    if (!from) {
      std::fill_n(to, count, fallback);
    } else if (stride == 1) {
      std::copy_n(from + begin, count, to);
      upcoming_.push_back(uintptr_t(from + begin + count));
    } else {
      for (int row = 0; row < count; ++row) to[row] = from[(begin + row) * stride];
    }
    std::fill(to + count, to + padded, 0.0f);
    to += kPitch;
  };
  copy_column(rows.y, 1, 0.0f);
  copy_column(rows.weight, 1, 1.0f);
  int32_t level[kChunkRows];
  Source known{-1, 0, nullptr};  // whose levels those are
  bool is_one_level = false;     // as in most chunks of a table that is sorted by site
  for (const Source& source : used_) {
    const float* from = rows.x + source.column * rows.column_stride;
    if (!source.by_level) {
      copy_column(from, rows.row_stride, 0.0f);
      continue;
    }
    if (source.column != known.column || source.levels != known.levels) {
      for (int row = 0; row < count; ++row) {
        level[row] = level_in(from[(begin + row) * rows.row_stride], source.levels);
      }
      known = source;
      is_one_level = std::count(level, level + count, level[0]) == count;
    }
    const float* by_level = source.by_level;
    if (is_one_level) {
      std::fill_n(to, count, by_level[level[0]]);
    } else {
      for (int row = 0; row < count; ++row) to[row] = by_level[level[row]];
    }
    std::fill(to + count, to + padded, 0.0f);
    to += kPitch;
  }
  const float *y = memory_.data(), *offset = rows.offset ? to : nullptr;
  if (offset) copy_column(rows.offset, 1, 0.0f);
  return {y + 2 * kPitch,       y, y + kPitch, offset, to, padded, rows.loss, upcoming_.data(),
          int(upcoming_.size())};
}

}  // namespace prada::cpu
