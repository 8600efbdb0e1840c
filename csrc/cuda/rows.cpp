#include "cuda/rows.cuh"

#include <utility>

namespace prada::cuda {
namespace {

constexpr size_t kSlabBytes =
    4 << 20;  // a stored chunk is several, so that its copies overlap its work

int64_t floats_in_a_row(const Rows& rows) {
  return rows.columns + !!rows.y + !!rows.weight + !!rows.offset;
}

// `count` rows packed at `data`: the columns of x, then those of y, the weights and the offsets
// that `like` has.
Rows packed_view(const Rows& like, const float* data, int64_t count) {
  const float* next = data + like.columns * count;
  const auto place = [&](const float* own) {
    return own ? std::exchange(next, next + count) : own;
  };
  const float *y = place(like.y), *weight = place(like.weight), *offset = place(like.offset);
  return {data, y, weight, count, like.columns, 1, count, like.loss, offset};
}

void pack(const Rows& rows, float* to) {
  for (int64_t column = 0; column < rows.columns; ++column) {
    const float* from = rows.x + column * rows.column_stride;
    for (int64_t row = 0; row < rows.count; ++row) *to++ = from[row * rows.row_stride];
  }
  if (rows.y) to = std::copy_n(rows.y, rows.count, to);
  if (rows.weight) to = std::copy_n(rows.weight, rows.count, to);
  if (rows.offset) std::copy_n(rows.offset, rows.count, to);
}

}  // namespace

Rows slice(Rows rows, RowRange range) {
  rows.x += range.begin * rows.row_stride;
  if (rows.y) rows.y += range.begin;
  if (rows.weight) rows.weight += range.begin;
  if (rows.offset) rows.offset += range.begin;
  rows.count = range.end - range.begin;
  return rows;
}

int64_t Feeder::slab_rows(const Rows& rows) const {
  const size_t bytes = budget_ ? std::min(kSlabBytes, budget_ / 2) : kSlabBytes;
  return std::max<int64_t>(1, bytes / sizeof(float) / (floats_in_a_row(rows) + 1));
}

Rows Feeder::send(const Rows& rows, RowRange range, Lane& lane) {
  const Rows part = slice(rows, range);
  const int64_t floats = part.count * floats_in_a_row(rows);
  lane.consumed.wait();  // the slab before last has then been copied, too
  float* pinned = lane.pinned.reserve<float>(floats);
  float* device = lane.device.reserve<float>(floats);
  pack(part, pinned);
  copy(device, pinned, floats, cudaMemcpyHostToDevice, copies_);
  lane.copied.record(copies_);
  lane.copied.hold(compute_);
  return packed_view(rows, device, part.count);
}

void Feeder::for_each_slab(const Table& table, RowRange range, int64_t most_rows,
                           const Visit& visit) {
  const auto& loaded = static_cast<const DeviceTable&>(table);
  if (!loaded.resident) most_rows = std::min(most_rows, slab_rows(table.rows));
  for (int64_t begin = range.begin; begin < range.end;) {
    const RowRange part{begin, begin + std::min(most_rows, range.end - begin)};
    if (loaded.resident) {
      visit(slice(loaded.on_device, part), begin);
    } else {
      Lane& lane = lanes_[turn_ ^= 1];
      visit(send(table.rows, part, lane), begin);
      lane.consumed.record(compute_);
    }
    begin = part.end;
  }
}

size_t Feeder::room() const {
  size_t free_bytes, total_bytes;
  check(cudaMemGetInfo(&free_bytes, &total_bytes), "measuring free memory");
  return budget_ ? budget_ : free_bytes / 2;
}

std::unique_ptr<DeviceTable> Feeder::load(const Rows& rows) {
  auto table = std::make_unique<DeviceTable>(rows);
  const int64_t width = floats_in_a_row(rows);
  if (size_t(width * rows.count) * sizeof(float) > room()) return table;

  table->memory = {new DeviceMemory, DeleteOn{device_}};
  float* data = table->memory->reserve<float>(width * rows.count);
  for_each_slab(*table, {0, rows.count}, rows.count, [&](const Rows& slab, int64_t first_row) {
    for (int64_t column = 0; column < width; ++column) {
      copy(data + column * rows.count + first_row, slab.x + column * slab.count, slab.count,
           cudaMemcpyDeviceToDevice, compute_);
    }
  });
  table->on_device = packed_view(rows, data, rows.count);
  table->resident = true;
  return table;
}

}  // namespace prada::cuda
