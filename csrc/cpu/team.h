// Threads that live for one call. With no pool left between calls, a forked child needs no repair
// and concurrent calls share nothing.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "core/watch.h"
#include "cpu/denormals.h"

namespace prada::cpu {

class Team {
 public:
  using Work = std::function<void(int64_t task, int member)>;

  // The calling thread is member 0. Denormals are flushed on every member while the team lives.
  Team(int members, Watch& watch);
  ~Team();

  int size() const { return int(helpers_.size()) + 1; }
  Watch& watch() const { return watch_; }

  // Runs tasks 0 .. tasks - 1. Members claim them one at a time, so one that the system has put
  // aside delays only the task that it holds. Rethrows the first exception of any task.
  void run(int64_t tasks, const Work& work);

 private:
  void serve(int member);
  bool run_one(int member);

  Watch& watch_;
  FlushDenormals flush_;
  std::vector<std::thread> helpers_;
  const Work* work_ = nullptr;
  int64_t tasks_ = 0;
  std::atomic<int64_t> unclaimed_{0}, unfinished_{0};
  std::atomic<int> sleepers_{0};
  std::atomic<bool> closing_{false}, failed_{false};
  std::exception_ptr error_;
  std::mutex mutex_;
  std::condition_variable wake_;
};

}  // namespace prada::cpu
