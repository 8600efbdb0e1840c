#include "cpu/team.h"

#include <system_error>

namespace prada::cpu {
namespace {

// The gap between two steps is a few microseconds, far less than a sleep and a wake-up. So a waiter
// spins, then yields (which matters when threads outnumber cores), and only then sleeps.
constexpr int kSpins = 200, kYields = 2000;

bool wait_briefly(int attempt) {
  if (attempt >= kSpins + kYields) return false;
  if (attempt >= kSpins) std::this_thread::yield();
#if defined(__x86_64__)
  _mm_pause();
#endif
  return true;
}

}  // namespace

Team::Team(int members, Watch& watch) : watch_(watch) {
  helpers_.reserve(members - 1);
  try {
    for (int member = 1; member < members; ++member) {
      helpers_.emplace_back(&Team::serve, this, member);
    }
  } catch (const std::system_error&) {
    // Out of threads: fewer members give the same result.
  }
}

Team::~Team() {
  {
    std::lock_guard<std::mutex> lock(mutex_);
    closing_ = true;
  }
  wake_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void Team::run(int64_t tasks, const Work& work) {
  if (helpers_.empty() || tasks == 1) {
    for (int64_t task = 0; task < tasks; ++task) work(task, 0);
    return;
  }
  work_ = &work;
  tasks_ = tasks;
  unfinished_ = tasks;
  unclaimed_ = tasks;
  if (sleepers_ > 0) {
    std::lock_guard<std::mutex> lock(mutex_);
    wake_.notify_all();
  }
  while (run_one(0)) {
  }
  for (int attempt = 0; unfinished_ > 0;) {
    if (wait_briefly(attempt)) {
      ++attempt;
    } else {
      std::this_thread::sleep_for(std::chrono::microseconds(100));
      watch_.stopped();  // only this thread can poll, and the helpers read the answer
    }
  }
  if (failed_) std::rethrow_exception(error_);
}

bool Team::run_one(int member) {
  int64_t left = unclaimed_;
  do {
    if (left == 0) return false;
  } while (!unclaimed_.compare_exchange_weak(left, left - 1));
  try {
    if (!failed_) (*work_)(tasks_ - left, member);
  } catch (...) {
    if (!failed_.exchange(true)) error_ = std::current_exception();
  }
  --unfinished_;
  return true;
}

void Team::serve(int member) {
  const FlushDenormals flush;
  for (int attempt = 0; !closing_; ++attempt) {
    if (run_one(member)) {
      attempt = 0;
    } else if (!wait_briefly(attempt)) {
      std::unique_lock<std::mutex> lock(mutex_);
      ++sleepers_;
      wake_.wait(lock, [&] { return closing_ || unclaimed_ > 0; });
      --sleepers_;
      attempt = 0;
    }
  }
}

}  // namespace prada::cpu
