#include "cpu/chunks.h"

#include <algorithm>

namespace prada::cpu {

Plan::Plan(const Net& net, int64_t columns, const Plan* earlier) : run_end_(net.units) {
  std::vector<int64_t> offset_of(columns, -1);
  if (earlier) used_ = earlier->used_;
  for (size_t i = 0; i < used_.size(); ++i) offset_of[used_[i]] = int64_t(i) * kPitch;
  const auto place = [&](const int32_t* inputs, int32_t count, std::vector<int64_t>& offsets) {
    offsets.resize(count);
    for (int32_t i = 0; i < count; ++i) {
      if (offset_of[inputs[i]] < 0) {
        offset_of[inputs[i]] = int64_t(used_.size()) * kPitch;
        used_.push_back(inputs[i]);
      }
      offsets[i] = offset_of[inputs[i]];
    }
  };
  place(net.link_input, net.links, link_offset_);
  place(net.linear_input, net.linears, linear_offset_);

  const auto inputs = [&](int32_t unit) { return net.link_input + net.link_start[unit]; };
  for (int32_t unit = net.units - 1; unit >= 0; --unit) {
    const bool same = unit + 1 < net.units && std::equal(inputs(unit), inputs(unit + 1),
                                                         inputs(unit + 1), inputs(unit + 2));
    run_end_[unit] = same ? run_end_[unit + 1] : unit + 1;
  }
  program_ = {net, link_offset_.data(), linear_offset_.data(), run_end_.data()};
}

Workspace::Workspace(const Plan& plan, int64_t scratch_columns, int row_multiple)
    : used_(plan.used_columns()),
      row_multiple_(row_multiple),
      memory_((2 + int64_t(used_.size()) + scratch_columns) * kPitch) {}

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
  for (const int32_t column : used_) {
    copy_column(rows.x + column * rows.column_stride, rows.row_stride, 0.0f);
  }
  float* y = memory_.data();
  return {y + 2 * kPitch, y, y + kPitch, to, padded, upcoming_.data(), int(upcoming_.size())};
}

}  // namespace prada::cpu
