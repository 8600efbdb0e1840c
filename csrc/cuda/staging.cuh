// Pinned memory through which a call's small arrays pass, so that they share their copies.
#pragma once

#include <deque>
#include <utility>

#include "cuda/runtime.cuh"

namespace prada::cuda {

// Pinned pages, each with a twin on the device if kTwinned. They are kept between calls.
template <bool kTwinned>
class Staging {
 public:
  struct Place {
    char *host, *device;
  };

  Place take(size_t bytes) {
    constexpr size_t kPageBytes = 1 << 20, kAlignment = 16;
    bytes = (bytes + kAlignment - 1) / kAlignment * kAlignment;
    if (!open_ || pages_[open_ - 1].used + bytes > pages_[open_ - 1].size) {
      if (open_ == pages_.size()) pages_.emplace_back();
      Page& page = pages_[open_];
      const size_t size = std::max({bytes, kPageBytes, page.size});
      page.size = 0;  // in case there is no room
      page.start = {page.pinned.template reserve<char>(size),
                    kTwinned ? page.twin.template reserve<char>(size) : nullptr};
      page.size = size;
      page.used = page.sent = 0;
      ++open_;
    }
    Page& page = pages_[open_ - 1];
    const size_t at = std::exchange(page.used, page.used + bytes);
    return {page.start.host + at, kTwinned ? page.start.device + at : nullptr};
  }

  // Queues one copy for each page that has new contents.
  void send(cudaStream_t stream) {
    for (size_t i = 0; i < open_; ++i) {
      Page& page = pages_[i];
      const size_t at = std::exchange(page.sent, page.used);
      copy(page.start.device + at, page.start.host + at, page.used - at, cudaMemcpyHostToDevice,
           stream);
    }
  }

  // No queued work may still be using the pages.
  void clear() { open_ = 0; }

 private:
  struct Page {
    PinnedMemory pinned;
    DeviceMemory twin;
    Place start{};
    size_t size = 0, used = 0, sent = 0;
  };
  std::deque<Page> pages_;
  size_t open_ = 0;
};

}  // namespace prada::cuda
