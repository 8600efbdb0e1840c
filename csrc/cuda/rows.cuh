// Rows on the device: resident if they fit, and otherwise streamed through two pinned buffers.
#pragma once

#include <functional>

#include "cuda/runtime.cuh"

namespace prada::cuda {

struct DeviceTable : Table {
  using Table::Table;
  bool resident = false;
  Rows on_device{};  // column by column
  std::unique_ptr<DeviceMemory, DeleteOn> memory;
};

Rows slice(Rows rows, RowRange range);

class Feeder {
 public:
  using Visit = std::function<void(const Rows& slab, int64_t first_row)>;

  // `budget` is the most bytes that one table may keep on the device, or 0 for half of what is
  // free.
  Feeder(int device, cudaStream_t compute, size_t budget)
      : device_(device), compute_(compute), budget_(budget) {}

  size_t room() const;
  std::unique_ptr<DeviceTable> load(const Rows& rows);

  // Calls visit on consecutive slabs of at most `most_rows`. What it queues on the compute stream
  // may read the slab. While the device works on one streamed slab, the host packs the next.
  void for_each_slab(const Table& table, RowRange range, int64_t most_rows, const Visit& visit);

 private:
  struct Lane {
    PinnedMemory pinned;
    DeviceMemory device;
    Event consumed, copied;
  };

  int64_t slab_rows(const Rows& rows) const;
  Rows send(const Rows& rows, RowRange range, Lane& lane);

  int device_;
  cudaStream_t compute_;
  size_t budget_;
  Lane lanes_[2];
  Stream copies_;  // after the lanes, so that it drains before they are freed
  int turn_ = 0;
};

}  // namespace prada::cuda
