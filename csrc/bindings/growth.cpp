// The checked views of bundles and of sums by cell.
#include <algorithm>

#include "bindings/arrays.h"

namespace prada::bindings {
namespace {

constexpr int64_t kMaxLines = 1 << 26;  // keeps every offset in theta within int32
constexpr int64_t kMaxCells = 1 << 26;  // likewise, in a grid with its parts

}  // namespace

float* Arrays::lines(py::handle object, const char* name, int64_t count, bool writable) {
  float* first = vector<float>(object, name, count * kBundleUnits, writable);
  require(!count || uintptr_t(first) % 64 == 0, name, "must be aligned to 64 bytes");
  return first;
}

Bundles Arrays::bundles(py::handle packed, const Rows& rows, bool writable) {
  require(rows.row_stride == 1 || rows.count < 2, "bundles need x in Fortran order");
  const auto& columns = indices(packed.attr("link_column"), "link_column", rows.columns);
  const auto& levels = indices(packed.attr("link_levels"), "link_levels", kMaxLevels + 1);
  require(levels.size() == columns.size(), "link_levels has the wrong length");
  const auto& starts = starts_of(packed.attr("link_start"), "link_start", columns.size());
  auto& own = keep(std::vector<Bundle>());
  auto& links = keep(std::vector<BundleLink>());
  int32_t line = 0;
  for (size_t k = 0; k + 1 < starts.size(); ++k) {
    require(starts[k + 1] - starts[k] <= kMaxBundleLinks, "a bundle has too many links");
    Bundle& bundle = own.emplace_back(Bundle{line, starts[k], 0, 0});
    require((line += 2) <= kMaxLines, "the bundles are too large");
    for (int32_t j = starts[k]; j < starts[k + 1]; ++j) {
      require(levels[j] || !bundle.categories, "a bundle's numbers must come first");
      ++(levels[j] ? bundle.categories : bundle.numbers);
      links.push_back({columns[j], levels[j], line});
      require((line += std::max(levels[j], 1)) <= kMaxLines, "the bundles are too large");
    }
  }
  float* theta = lines(packed.attr("theta"), "theta", line, writable);
  return {own.data(), links.data(), theta, int32_t(own.size()), int32_t(links.size()), line};
}

BundleJob Arrays::bundle_job(py::handle job, const Rows& rows) {
  const Bundles own = bundles(job.attr("bundles"), rows, true);
  const auto by_line = [&](const char* name) {
    return vector<float>(job.attr(name), name, own.lines);
  };
  const auto state = [&](const char* name) { return lines(job.attr(name), name, own.lines, true); };
  return {own,
          by_line("rates"),
          by_line("decays"),
          by_line("bounds"),
          vector<float>(job.attr("penalty"), "penalty", int64_t(own.count) * kBundleUnits),
          state("m"),
          state("v"),
          state("gradient"),
          steps_of(job),
          int32_t(whole(job, "fold_column", 0, rows.columns - 1)),
          job.attr("first_fold").cast<float>()};
}

CellJob Arrays::cell_job(py::handle job, const Rows& rows) {
  auto& axes = keep(std::vector<Axis>());
  for (const py::handle given : job.attr("axes")) {
    const auto column = [&](const char* name, int64_t least) {
      return int32_t(whole(given, name, least, rows.columns - 1));
    };
    const auto bins = int32_t(whole(given, "bins", 1, kMaxLevels));
    const auto& bin_of = indices(given.attr("bin_of"), "bin_of", bins);
    require(bin_of.size() > 1 && bin_of.size() <= kMaxLevels, "bin_of has the wrong length");
    axes.push_back({column("column", 0), column("sine", -1), column("missing", -1),
                    int32_t(bin_of.size()) - 1, bins, given.attr("low").cast<float>(),
                    given.attr("scale").cast<float>(), bin_of.data()});
  }
  const auto parts = int32_t(whole(job, "parts", 1, kMaxParts));
  const int64_t value_lines = whole(job, "lines", 1, kMaxLines);
  const auto& crossed = indices(job.attr("grid_axis"), "grid_axis", axes.size());
  const auto& starts = starts_of(job.attr("grid_start"), "grid_start", crossed.size());
  const auto& value_of = indices(job.attr("value_of"), "value_of", value_lines);
  require(value_of.size() + 1 == starts.size(), "value_of has the wrong length");
  auto& grids = keep(std::vector<Grid>());
  int64_t count = 0;
  for (size_t k = 0; k < value_of.size(); ++k) {
    Grid& grid = grids.emplace_back(Grid{{}, starts[k + 1] - starts[k], value_of[k], count});
    require(grid.axes <= kMaxGridAxes, "a grid has too many axes");
    int64_t size = 1;
    for (int32_t a = 0; a < grid.axes; ++a) {
      size *= axes[grid.axis[a] = crossed[starts[k] + a]].bins;
      require(size <= kMaxCells, "a grid has too many cells");
    }
    count += size;
  }
  return {axes.data(),
          grids.data(),
          int32_t(axes.size()),
          int32_t(grids.size()),
          int32_t(value_lines),
          parts,
          int32_t(whole(job, "fold_column", 0, rows.columns - 1)),
          count,
          vector<float>(job.attr("values"), "values", value_lines * rows.count),
          vector<float>(job.attr("weight"), "weight", rows.count),
          vector<double>(job.attr("cells"), "cells", count * parts * 2, true)};
}

}  // namespace prada::bindings
