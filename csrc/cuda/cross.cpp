// Drives the products kernel for the normal equations and for scoring candidates.
#include <map>

#include "cuda/session.cuh"

namespace prada::cuda {
namespace {

std::vector<Column> list_columns(const Net& net, const Net& candidates) {
  std::vector<Column> columns;
  const auto add_units = [&](const Net& of, Column::Kind kind, int32_t first = 0) {
    for (int32_t unit = 0; unit < of.units; ++unit) columns.push_back({kind, first + unit, -1});
  };
  const auto add_lines = [&](const Net& of) {
    for (int32_t k = 0; k < of.linears; ++k)
      columns.push_back({Column::kInput, 0, of.linear_input[k]});
  };
  for (int32_t unit = 0; unit < net.units; ++unit) {
    for (int32_t link = net.link_start[unit]; link < net.link_start[unit + 1]; ++link) {
      columns.push_back({Column::kUnitSlope, unit, net.link_input[link]});
    }
  }
  add_units(net, Column::kUnitSlope);
  add_units(net, Column::kUnit);
  add_lines(net);
  columns.push_back({Column::kInput, 0, -1});
  columns.push_back({Column::kResidual, 0, -1});
  add_units(candidates, Column::kUnit, net.units);
  add_lines(candidates);
  columns.resize(blocks_for(columns.size(), kPanel) * kPanel, {Column::kZero, 0, -1});
  return columns;
}

// Some blocks of the symmetric matrix of all products between columns, divided by the rows.
class Gram {
 public:
  // Asks for the products of columns [first, last) with all columns before `width`.
  void want(int32_t first, int32_t last, int32_t width) {
    for (int32_t i = first; i < last; i += kPanel - i % kPanel) {
      for (int32_t j = 0; j < width; j += kPanel) want_entry(i, j);
    }
  }

  void want_entry(int32_t i, int32_t j) {
    const auto key = panels_of(i, j);
    if (place_.emplace(key, pairs_.size()).second) pairs_.push_back({key.first, key.second});
  }

  void compute(Session& session, const Table& table, const Net& net, const Net* candidates) {
    constexpr int64_t kBusyBlocks = 1024, kMaxValues = 1 << 24;
    const Rows& rows = table.rows;
    if (pairs_.empty()) return;
    const std::vector<Column> columns = list_columns(net, candidates ? *candidates : Net{});
    const int64_t count = pairs_.size(), entries = count * kPanel * kPanel;
    const int64_t splits = std::min(blocks_for(kBusyBlocks, count), blocks_for(rows.count, 256));
    const int64_t per_row = 2 + net.units + (candidates ? candidates->units : 0);
    const int64_t most_rows = std::min(rows.count, blocks_for(kMaxValues, per_row));
    const Products products{session.upload(net),
                            candidates ? session.upload(*candidates) : Net{},
                            session.upload(columns),
                            session.upload(pairs_),
                            int32_t(count),
                            int32_t(splits),
                            session.allocate<double>(splits * entries),
                            session.allocate<float>(per_row * most_rows)};
    double* sums = session.allocate<double>(entries);
    zero(products.partials, splits * entries, session.stream());
    session.for_each_slab(
        table, {0, rows.count}, entries, most_rows,
        [&](const Rows& slab, int64_t) { launch_products(products, slab, session.stream()); });
    launch_sum(products.partials, int(splits), entries, entries, 1 / double(rows.count), sums,
               session.stream());
    values_.resize(entries);
    session.download(values_.data(), sums, entries);
    session.finish();
  }

  // Copies the products of column i with columns [first, last).
  double* read(int32_t i, int32_t first, int32_t last, double* out) const {
    const double* block = nullptr;
    for (int32_t j = first; j < last; ++j) {
      if (j == first || j % kPanel == 0)
        block = &values_[place_.at(panels_of(i, j)) * kPanel * kPanel];
      *out++ = block[std::max(i, j) % kPanel * kPanel + std::min(i, j) % kPanel];
    }
    return out;
  }

 private:
  static std::pair<int32_t, int32_t> panels_of(int32_t i, int32_t j) {
    return {std::max(i, j) / kPanel * kPanel, std::min(i, j) / kPanel * kPanel};
  }

  std::map<std::pair<int32_t, int32_t>, size_t> place_;
  std::vector<PanelPair> pairs_;
  std::vector<double> values_;
};

}  // namespace

void normal_equations(Session& session, const Table& table, const Net& net, double* out) {
  const int32_t size = net.size() + 1;
  Gram gram;
  gram.want(0, size, size);
  gram.compute(session, table, net, nullptr);
  for (int32_t i = 0; i < size; ++i) out = gram.read(i, 0, size, out);
}

void candidate_products(Session& session, const Table& table, const Net& net, const Net& candidates,
                        bool pairs, double* out) {
  const int32_t size = net.size() + 1, end = size + candidates.units + candidates.linears;
  Gram gram;
  gram.want(size, end, pairs ? end : size);
  for (int32_t i = size; i < end; ++i) gram.want_entry(i, i);
  gram.compute(session, table, net, &candidates);
  for (int32_t i = size; i < end; ++i) {
    out = gram.read(i, 0, pairs ? end : size, out);
    if (!pairs) out = gram.read(i, i, i + 1, out);
  }
}

}  // namespace prada::cuda
