// One call's use of the device: its stream, its temporary memory and its pace.
#pragma once

#include <deque>
#include <mutex>

#include "core/plan.h"
#include "cuda/kernels.cuh"
#include "cuda/rows.cuh"

namespace prada::cuda {

// What a back end keeps between calls. A fit makes thousands of them, and cudaMalloc is slow.
struct Resources {
  Resources(int device_index, size_t budget) : device(device_index), feeder(stream, budget) {}
  int device;
  std::mutex mutex;
  std::deque<DeviceMemory> slots;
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
  // After an exception, queued work must not outlive the call whose memory it uses.
  ~Session() { cudaStreamSynchronize(stream()); }

  const Stream& stream() const { return resources_.stream; }
  Feeder& feeder() const { return resources_.feeder; }

  template <class T>
  T* allocate(int64_t count) {
    if (used_slots_ == resources_.slots.size()) resources_.slots.emplace_back();
    return resources_.slots[used_slots_++].reserve<T>(count);
  }

  template <class T>
  T* zeros(int64_t count) {
    T* data = allocate<T>(count);
    zero(data, count, stream());
    return data;
  }

  // `from` is pageable, so CUDA has taken its contents by the time this returns.
  template <class T>
  T* upload(const T* from, int64_t count) {
    T* data = allocate<T>(count);
    copy(data, from, count, cudaMemcpyHostToDevice, stream());
    return data;
  }

  template <class T>
  void download(T* to, const T* from, int64_t count) {
    copy(to, from, count, cudaMemcpyDeviceToHost, stream());
    stream().finish();
  }

  DeviceNet upload(const Plan& plan) {
    const Program& program = plan.program();
    const Net& net = program.net;
    const auto& used = plan.used_columns();
    const Net copied{upload(net.link_start, net.units + 1),
                     upload(net.link_input, net.links),
                     upload(net.linear_input, net.linears),
                     upload<float>(net.theta, net.size()),
                     net.units,
                     net.links,
                     net.linears};
    return {{copied, upload(program.link_offset, net.links),
             upload(program.linear_offset, net.linears), upload(program.run_end, net.units)},
            upload(used.data(), used.size()),
            int32_t(used.size())};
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
    feeder().for_each_slab(table, range, most_rows, [&](const Rows& slab, int64_t first_row) {
      pace(slab.count * row_cost);
      visit(slab, first_row);
    });
  }

 private:
  std::lock_guard<std::mutex> lock_;
  OnDevice on_device_;
  Resources& resources_;
  Watch& watch_;
  size_t used_slots_ = 0;
  int64_t queued_ = 0;
  int mark_ = 0;
};

// train.cpp
void train(Session& session, std::vector<Job>& jobs);
void gradient(Session& session, const Table& table, const Net& net, double* out);

// cross.cpp
void normal_equations(Session& session, const Table& table, const Net& net, double* out);
void candidate_products(Session& session, const Table& table, const Net& net, const Net& candidates,
                        bool pairs, double* out);

}  // namespace prada::cuda
