#pragma once

#include <algorithm>
#include <vector>

#include "core/views.h"

namespace prada {

// Roughly the multiply-adds of one row.
inline int64_t forward_cost(const Net& net) {
  return net.links + 16 * int64_t(net.lookups.count) + 12 * int64_t(net.units) + net.linears + 8;
}

// Where a column of a tile comes from: a column of x, or the weights of the levels in it.
struct Source {
  int32_t column, levels;
  const float* by_level;  // (levels,), or null
};

// Owns the arrays of a Program. Only the columns that the net reads get a place in a tile.
class Plan {
 public:
  // `pitch` is the distance between two columns of the tile.
  // Given `earlier`, its columns keep their places, so that one tile serves both nets.
  Plan(const Net& net, int64_t columns, int pitch, const Plan* earlier = nullptr);
  Plan(const Plan&) = delete;

  const Program& program() const { return program_; }
  const std::vector<Source>& used_columns() const { return used_; }

 private:
  std::vector<Source> used_;
  std::vector<int32_t> run_end_;
  std::vector<int64_t> link_offset_, linear_offset_;
  Program program_;
};

inline Plan::Plan(const Net& net, int64_t columns, int pitch, const Plan* earlier)
    : run_end_(net.units) {
  std::vector<int64_t> offset_of(columns + net.lookups.count, -1);
  if (earlier) used_ = earlier->used_;
  for (size_t i = 0; i < used_.size(); ++i) {
    if (!used_[i].by_level) offset_of[used_[i].column] = int64_t(i) * pitch;
  }
  const auto source = [&](int32_t input) -> Source {
    if (input < columns) return {input, 0, nullptr};
    const int32_t* start = net.lookups.start + (input - columns);
    return {net.lookups.column[input - columns], start[1] - *start, net.lookups.weights + *start};
  };
  const auto place = [&](const int32_t* inputs, int32_t count, std::vector<int64_t>& offsets) {
    offsets.resize(count);
    for (int32_t i = 0; i < count; ++i) {
      if (offset_of[inputs[i]] < 0) {
        offset_of[inputs[i]] = int64_t(used_.size()) * pitch;
        used_.push_back(source(inputs[i]));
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

}  // namespace prada
