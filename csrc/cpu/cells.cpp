#include "cpu/cells.h"

#include <algorithm>

#include "cpu/chunks.h"
#include "cpu/team.h"

namespace prada::cpu {
namespace {

constexpr int64_t kMaxBins = 1 << 21;  // 8 MB of them, for one run of rows
constexpr int kRun = 512;              // rows whose cells are worked out before any is touched

void add_to_grid(const CellJob& job, const Grid& grid, const int32_t* bins, int64_t pitch,
                 const float* values, const float* weight, int64_t count) {
  double* cells = job.cells + grid.first * job.parts * 2;
  for (int64_t first = 0; first < count; first += kRun) {
    const int size = int(std::min<int64_t>(kRun, count - first));
    int32_t place[kRun] = {};
    for (int a = 0; a <= grid.axes; ++a) {  // the parts are like one more axis
      const int32_t line = a < grid.axes ? grid.axis[a] : job.axes;
      const int32_t length = a < grid.axes ? job.axis[line].bins : job.parts;
      const int32_t* own = bins + line * pitch + first;
      for (int i = 0; i < size; ++i) place[i] = place[i] * length + own[i];
    }
    for (int i = 0; i < size; ++i) {
      using Pair = double __attribute__((vector_size(16), aligned(8), may_alias));
      reinterpret_cast<Pair*>(cells)[place[i]] += Pair{values[first + i], weight[first + i]};
    }
  }
}

struct Table {
  std::vector<int64_t> sizes;
  std::vector<double> sums;
};

// Merges the bins of one axis in runs of 2^shift. A cell is `width` numbers.
Table merged(const double* cells, const std::vector<int64_t>& sizes, size_t axis, int shift,
             int64_t width) {
  int64_t before = 1;
  for (size_t a = 0; a < sizes.size(); ++a) (a < axis ? before : width) *= a == axis ? 1 : sizes[a];
  Table table{sizes, {}};
  const int64_t length = table.sizes[axis] = ((sizes[axis] - 1) >> shift) + 1;
  table.sums.resize(before * length * width);
  for (int64_t i = 0; i < before; ++i) {
    for (int64_t bin = 0; bin < sizes[axis]; ++bin, cells += width) {
      double* to = table.sums.data() + (i * length + (bin >> shift)) * width;
      for (int64_t k = 0; k < width; ++k) to[k] += cells[k];
    }
  }
  return table;
}

void add_cell(const double* cell, int parts, double* out) {
  double sum = 0, weight = 0, squared_weights = 0, squares = 0;
  int present = 0;
  for (int a = 0; a < parts; ++a) present += cell[2 * a + 1] > 0;
  double* extras = out + parts * (parts - 1) / 2;
  extras[3] += present > 0;
  if (present < 2) return;
  for (int a = 0; a < parts; ++a) {
    const double s = cell[2 * a], w = cell[2 * a + 1];
    if (w > 0) sum += s, weight += w, squared_weights += w * w, squares += s * s / w;
  }
  const double inverse = 1 / weight, freedom = present - 1;
  for (int a = 0; a < parts; ++a) {
    for (int b = 0; b < a; ++b) *out++ += 2 * cell[2 * a] * cell[2 * b] * inverse;
  }
  const double noise = std::max(squares - sum * sum * inverse, 0.0) / freedom;
  // The square of a chi-squared estimate is too large by (freedom + 2) / freedom.
  extras[0] += 2 * (1 - squared_weights * inverse * inverse) * noise * noise / (1 + 2 / freedom);
  extras[1] += noise;
  extras[2] += 1;
}

// Visits `subset`, and each smaller one once, by leaving out axes from `next` on.
void add_subsets(const double* cells, const std::vector<int64_t>& sizes, int parts, int subset,
                 size_t next, double* out) {
  int64_t count = 1;
  for (const int64_t size : sizes) count *= size;
  double* line = out + subset * (parts * (parts - 1) / 2 + kAgreementExtras);
  for (int64_t i = 0; i < count; ++i) add_cell(cells + i * parts * 2, parts, line);
  for (size_t axis = next; axis < sizes.size(); ++axis) {
    const Table margin = merged(cells, sizes, axis, 62, parts * 2);
    add_subsets(margin.sums.data(), margin.sizes, parts, subset & ~(1 << axis), axis + 1, out);
  }
}

}  // namespace

void add_to_cells(const Rows& rows, const CellJob& job, int threads, Watch& watch) {
  const int64_t pitch = std::min(rows.count, std::max<int64_t>(kMaxBins / (job.axes + 1), kRun));
  const Buffer<int32_t> bins((job.axes + 1) * pitch);
  Team team(rows.count * job.grids >= 1 << 17 ? threads : 1, watch);
  for (int64_t first = 0; first < rows.count; first += pitch) {
    const int64_t count = std::min(pitch, rows.count - first);
    const float* x = rows.x + first * rows.row_stride;
    const int64_t down = rows.row_stride, across = rows.column_stride;
    team.run(job.axes + 1, [&](int64_t line, int) {
      int32_t* to = bins.data() + line * pitch;
      if (line < job.axes) {
        const Axis axis = job.axis[line];  // a copy, which no store can alias
        for (int64_t i = 0; i < count; ++i) to[i] = bin_on(axis, x + i * down, across);
      } else {
        const float* fold = x + job.fold_column * across;
        const int32_t parts = job.parts;
        for (int64_t i = 0; i < count; ++i) to[i] = part_in(fold[i * down], parts);
      }
    });
    team.run(job.grids, [&](int64_t place, int) {
      watch.check();
      const Grid& grid = job.grid[place];
      add_to_grid(job, grid, bins.data(), pitch, job.values + grid.values * rows.count + first,
                  job.weight + first, count);
    });
  }
}

void agreement(const double* cells, const std::vector<int64_t>& sizes,
               const std::vector<int32_t>& shifts, int parts, double* out) {
  Table table{sizes, {}};
  for (size_t axis = 0; axis < sizes.size(); ++axis) {
    if (!shifts[axis]) continue;
    table = merged(cells, table.sizes, axis, shifts[axis], parts * 2);
    cells = table.sums.data();
  }
  const int subsets = 1 << sizes.size();
  std::fill_n(out, subsets * (parts * (parts - 1) / 2 + kAgreementExtras), 0.0);
  add_subsets(cells, table.sizes, parts, subsets - 1, 0, out);
}

}  // namespace prada::cpu
