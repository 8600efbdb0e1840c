// Checked calls and owned resources.
#pragma once

#include <cuda_runtime.h>
#include <dlfcn.h>

#include <algorithm>
#include <cstring>
#include <new>
#include <string>
#include <vector>

#include "core/backend.h"

namespace prada::cuda {

inline std::string advice_for(cudaError_t error) {
  switch (error) {
    case cudaErrorMemoryAllocation:
      return "free the GPU's memory, lower PRADA_FAST_GPU_MEMORY so that rows are streamed, or use "
             "device='cpu'";
    case cudaErrorNoKernelImageForDevice:
    case cudaErrorUnsupportedPtxVersion:
      return "build again with PRADA_FAST_CUDA set to this GPU's architecture, or use device='cpu'";
    case cudaErrorInitializationError:
      return "CUDA cannot be used in a forked child; start it with 'spawn', or use device='cpu'";
    default:
      return "restart the process, or use device='cpu'";
  }
}

inline void check(cudaError_t error, const char* doing) {
  if (error == cudaSuccess) return;
  cudaGetLastError();  // or an error that is not sticky would be reported again by a later call
  throw DeviceError(std::string("CUDA failed while ") + doing + " (" + cudaGetErrorString(error) +
                    "); " + advice_for(error));
}

constexpr int kThreads = 256;  // in every block

inline int64_t blocks_for(int64_t items, int64_t per_block = kThreads) {
  return (items + per_block - 1) / per_block;
}

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), dim3 grid, size_t shared_bytes, cudaStream_t stream,
            Arguments... arguments) {
  if (grid.x == 0) return;  // an empty grid is an error to CUDA
  cudaLaunchConfig_t config{};
  config.gridDim = grid;
  config.blockDim = dim3(kThreads);
  config.dynamicSmemBytes = shared_bytes;
  config.stream = stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "launching a kernel");
}

// The current device belongs to the thread, and the caller (torch, perhaps) expects it back. Since
// CUDA 12, cudaSetDevice makes a context, and a thread that has chosen none counts as on device 0.
// So this puts back the driver's context, which may be none, and leaves GPU 0 to its own rank.
class OnDevice {
 public:
  explicit OnDevice(int device) { check(cudaSetDevice(device), "selecting the device"); }
  OnDevice(int device, std::nothrow_t) { cudaSetDevice(device); }

 private:
  class SavedContext {
   public:
    SavedContext() {
      static const auto get = driver_function<int(void**)>("cuCtxGetCurrent");
      if (get) get(&context_);  // fails before the driver has started, when there is none
    }
    ~SavedContext() {
      static const auto set = driver_function<int(void*)>("cuCtxSetCurrent");
      if (set) set(context_);
    }
    SavedContext(const SavedContext&) = delete;

   private:
    // Linking to the driver would make it necessary for an import.
    template <class Function>
    static Function* driver_function(const char* name) {
      void* driver = dlopen("libcuda.so.1", RTLD_LAZY);
      return driver ? reinterpret_cast<Function*>(dlsym(driver, name)) : nullptr;
    }
    void* context_ = nullptr;
  } saved_;
};

// For what outlives a call: freeing it would also make a context on the thread's current device.
struct DeleteOn {
  int device;

  template <class T>
  void operator()(T* owned) const {
    const OnDevice on_device(device, std::nothrow);
    delete owned;
  }
};

// Destructors cannot throw. What they miss is sticky, so the next checked call reports it.
class Stream {
 public:
  Stream() { check(cudaStreamCreateWithFlags(&stream_, cudaStreamNonBlocking), "making a stream"); }
  ~Stream() {
    cudaStreamSynchronize(stream_);
    cudaStreamDestroy(stream_);
  }
  Stream(const Stream&) = delete;
  operator cudaStream_t() const { return stream_; }
  void finish() const { check(cudaStreamSynchronize(stream_), "running a kernel"); }

 private:
  cudaStream_t stream_;
};

class Event {
 public:
  Event() { check(cudaEventCreateWithFlags(&event_, cudaEventDisableTiming), "making an event"); }
  ~Event() { cudaEventDestroy(event_); }
  Event(const Event&) = delete;
  void record(cudaStream_t stream) { check(cudaEventRecord(event_, stream), "recording an event"); }
  // Both return at once for an event that was never recorded.
  void hold(cudaStream_t stream) {
    check(cudaStreamWaitEvent(stream, event_, 0), "joining streams");
  }
  void wait() { check(cudaEventSynchronize(event_), "running a kernel"); }

 private:
  cudaEvent_t event_;
};

template <bool kPinned>
class Memory {
 public:
  Memory() = default;
  ~Memory() { release(); }
  Memory(const Memory&) = delete;

  // Grows if it must, and then loses its contents. No queued work may still be using it.
  template <class T>
  T* reserve(int64_t count) {
    const size_t bytes = std::max<size_t>(count * sizeof(T), 1);
    if (bytes > bytes_) {
      release();
      check(kPinned ? cudaMallocHost(&data_, bytes) : cudaMalloc(&data_, bytes),
            "allocating memory");
      bytes_ = bytes;
    }
    return static_cast<T*>(data_);
  }

 private:
  void release() {
    if (data_) kPinned ? cudaFreeHost(data_) : cudaFree(data_);
    data_ = nullptr;
    bytes_ = 0;
  }
  void* data_ = nullptr;
  size_t bytes_ = 0;
};
using DeviceMemory = Memory<false>;
using PinnedMemory = Memory<true>;

// The host's side must be pinned, and must stay as it is until the stream has passed the copy.
template <class T>
void copy(T* to, const T* from, int64_t count, cudaMemcpyKind direction, cudaStream_t stream) {
  if (count) check(cudaMemcpyAsync(to, from, count * sizeof(T), direction, stream), "copying");
}

template <class T>
void zero(T* data, int64_t count, cudaStream_t stream) {
  if (count) check(cudaMemsetAsync(data, 0, count * sizeof(T), stream), "clearing memory");
}

}  // namespace prada::cuda
