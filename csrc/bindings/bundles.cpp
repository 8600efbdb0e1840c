// The checked views of bundles.
#include <algorithm>

#include "bindings/arrays.h"

namespace prada::bindings {
namespace {

constexpr int64_t kMaxLines = 1 << 26;  // keeps every offset in theta within int32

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
          steps_of(job)};
}

}  // namespace prada::bindings
