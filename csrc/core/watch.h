// Lets a long call be interrupted.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>
#include <utility>

namespace prada {

struct Interrupted {};

class Watch {
 public:
  // `should_stop` runs about every 50 ms, and only on the thread that made the watch.
  explicit Watch(std::function<bool()> should_stop) : should_stop_(std::move(should_stop)) {}

  bool stopped() {
    if (stopped_.load(std::memory_order_relaxed)) return true;
    if (std::this_thread::get_id() != owner_ || Clock::now() < next_poll_) return false;
    if (should_stop_()) stopped_ = true;
    next_poll_ = Clock::now() + kInterval;
    return stopped_;
  }

  void check() {
    if (stopped()) throw Interrupted{};
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{50};

  std::function<bool()> should_stop_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + kInterval;
  std::atomic<bool> stopped_{false};
};

}  // namespace prada
