// One call's use of the device: its stream, its temporary memory and its pace.
#pragma once

#include <deque>
#include <mutex>

#include "core/plan.h"
#include "cuda/kernels.cuh"
#include "cuda/rows.cuh"
#include "cuda/staging.cuh"

namespace prada::cuda {

// What a back end keeps between calls. A fit makes thousands of them, and cudaMalloc is slow.
struct Resources {
  Resources(int device_index, size_t budget)
      : device(device_index), feeder(device_index, stream, budget) {}
  int device;
  std::mutex mutex;
  std::deque<DeviceMemory> slots;
  Staging<true> uploads;
  Staging<false> downloads;
  Stream stream;
  Feeder feeder;
  Event marks[2];
};

class Session {
 public:
  // About this many multiply-adds go into one launch or between two marks. It keeps Ctrl-C
  // answered, and each kernel far under a display driver's watchdog.
  static constexpr int64_t kStride = int64_t{1} << 34;

  Session(Resources& resources, Watch& watch)
      : lock_(resources.mutex),
        on_device_(resources.device),
        resources_(resources),
        watch_(watch) {}
  ~Session() {
    // After an exception, queued work must not outlive the call whose memory it uses.
    if (is_busy_) cudaStreamSynchronize(resources_.stream);
    resources_.uploads.clear();
    resources_.downloads.clear();
  }

  // For queueing work, which then sees all that has been uploaded.
  const Stream& stream() {
    is_busy_ = true;
    resources_.uploads.send(resources_.stream);
    return resources_.stream;
  }
  Feeder& feeder() const { return resources_.feeder; }

  template <class T>
  T* allocate(int64_t count) {
    if (used_slots_ == resources_.slots.size()) resources_.slots.emplace_back();
    return resources_.slots[used_slots_++].reserve<T>(count);
  }

  // `from` is free on return. The arrays cross together, when `stream` is next asked for.
  template <class T>
  T* upload(const T* from, int64_t count) {
    const auto place = resources_.uploads.take(count * sizeof(T));
    std::copy_n(from, count, reinterpret_cast<T*>(place.host));
    return reinterpret_cast<T*>(place.device);
  }

  template <class T>
  T* upload(const std::vector<T>& from) {
    return upload(from.data(), from.size());
  }

  Lookups upload(const Lookups& lookups) {
    if (!lookups.count) return {};
    return {upload(lookups.column, lookups.count), upload(lookups.start, lookups.count + 1),
            upload(lookups.weights, lookups.start[lookups.count]), lookups.count};
  }

  Bundles upload(const Bundles& bundles) {
    return {upload(bundles.bundle, bundles.count),
            upload(bundles.link, bundles.links),
            upload<float>(bundles.theta, int64_t(bundles.lines) * kBundleUnits),
            bundles.count,
            bundles.links,
            bundles.lines};
  }

  Net upload(const Net& net) {
    return {upload(net.link_start, net.units + 1),
            upload(net.link_input, net.links),
            upload(net.linear_input, net.linears),
            upload<float>(net.theta, net.size()),
            net.units,
            net.links,
            net.linears,
            upload(net.lookups)};
  }

  // `to` is filled by the next `finish`.
  template <class T>
  void download(T* to, const T* from, int64_t count) {
    char* staged = resources_.downloads.take(count * sizeof(T)).host;
    copy(reinterpret_cast<T*>(staged), from, count, cudaMemcpyDeviceToHost, stream());
    arriving_.push_back({reinterpret_cast<char*>(to), staged, count * sizeof(T)});
  }

  void finish() {
    stream().finish();
    is_busy_ = false;
    for (const Arrival& own : arriving_) std::copy_n(own.staged, own.bytes, own.to);
    arriving_.clear();
    resources_.downloads.clear();
  }

  // Counts queued work, and lets the host run at most two strides ahead. The device never waits.
  void pace(int64_t cost) {
    watch_.check();
    if ((queued_ += cost) < kStride) return;
    queued_ = 0;
    resources_.marks[mark_].record(stream());
    resources_.marks[mark_ ^= 1].wait();
  }

  void for_each_slab(const Table& table, RowRange range, int64_t row_cost, int64_t most_rows,
                     const Feeder::Visit& visit) {
    most_rows = std::max<int64_t>(1, std::min(most_rows, kStride / row_cost));
    stream();
    feeder().for_each_slab(table, range, most_rows, [&](const Rows& slab, int64_t first_row) {
      pace(slab.count * row_cost);
      visit(slab, first_row);
    });
  }

 private:
  struct Arrival {
    char* to;
    const char* staged;
    size_t bytes;
  };

  std::lock_guard<std::mutex> lock_;
  OnDevice on_device_;
  Resources& resources_;
  Watch& watch_;
  size_t used_slots_ = 0;
  int64_t queued_ = 0;
  int mark_ = 0;
  bool is_busy_ = false;
  std::vector<Arrival> arriving_;
};

// train.cpp
void train(Session& session, std::vector<Job>& jobs);
void gradient(Session& session, const Table& table, const Net& net, double* out);

// cross.cpp
void normal_equations(Session& session, const Table& table, const Net& net, double* out);
void candidate_products(Session& session, const Table& table, const Net& net, const Net& candidates,
                        bool pairs, double* out);

// store.cpp
std::unique_ptr<DeviceStore> keep_store(Resources& resources, const Store& store,
                                        const std::vector<Codes>& codes, Watch& watch);

// bundle_steps.cpp
void train_bundles(Session& session, const Table& table, const BundleJob& job);

}  // namespace prada::cuda
