// Memory, streams and events. Queued work runs as late as CUDA allows, when something waits for it,
// so a missing wait or a buffer reused too early gives a wrong answer.
//
//   EMULATOR_STATUS=35     what cudaGetDeviceCount returns
//   EMULATOR_DRIVER=12020  what cudaDriverGetVersion gives
//   EMULATOR_DEVICES=2     how many there are
//   EMULATOR_RANK=1        the process's on its machine; a context on another's device is a fault
//   EMULATOR_CONTEXT=1     the device that the caller has made current; by default none
//   EMULATOR_MEMORY=bytes  the device's memory
//   EMULATOR_ONLY_COUNT=1  run no kernel
#include <cuda_runtime.h>
#include <dlfcn.h>

#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <string>
#include <vector>

struct EmulatedStream {
  std::deque<std::function<void()>> queue;
  size_t queued = 0, finished = 0;
  int device = 0;

  cudaError_t push(std::function<void()> work) {
    queue.push_back(std::move(work));
    ++queued;
    return cudaSuccess;
  }

  cudaError_t run_until(size_t count) {
    for (; finished < count; ++finished) {
      const auto work = std::move(queue.front());
      queue.pop_front();
      work();
    }
    return cudaSuccess;
  }
};

struct EmulatedEvent {
  EmulatedStream* stream = nullptr;
  size_t place = 0;
  cudaError_t reach() const { return stream ? stream->run_until(place) : cudaSuccess; }
};

emulator::Counts emulator::counts;

namespace {

using Allocations = std::map<const char*, size_t>;
Allocations device_memory, pinned_memory;

size_t setting(const char* name, size_t otherwise) {
  const char* text = std::getenv(name);
  return text ? std::strtoull(text, nullptr, 10) : otherwise;
}

// The thread's context is its device + 1, or 0 for none.
uintptr_t context = setting("EMULATOR_CONTEXT", -1) + 1;

int current_device() { return context ? int(context - 1) : 0; }

// As every call does that needs a context, and since CUDA 12 cudaSetDevice too.
void make_context() {
  context = current_device() + 1;
  const size_t own = setting("EMULATOR_RANK", context - 1) % setting("EMULATOR_DEVICES", 1);
  if (own != context - 1) emulator::fail("made a context on another rank's device");
}

int get_context(void** found) {
  *found = reinterpret_cast<void*>(context);
  return 0;
}

int set_context(void* chosen) {
  context = reinterpret_cast<uintptr_t>(chosen);
  return 0;
}

bool holds(const Allocations& allocations, const void* pointer, size_t bytes) {
  const char* first = static_cast<const char*>(pointer);
  auto found = allocations.upper_bound(first);
  if (found == allocations.begin()) return false;
  --found;
  return first + bytes <= found->first + found->second;
}

cudaError_t allocate(Allocations& allocations, void** pointer, size_t bytes) {
  make_context();
  *pointer = std::memset(std::malloc(bytes), 0xff, bytes);
  allocations[static_cast<char*>(*pointer)] = bytes;
  return cudaSuccess;
}

cudaError_t release(Allocations& allocations, void* pointer) {
  make_context();
  if (!allocations.erase(static_cast<char*>(pointer))) emulator::fail("freed an unknown pointer");
  std::free(pointer);
  return cudaSuccess;
}

}  // namespace

void* emulator::driver_function(const char* name) {
  if (name == std::string("cuCtxGetCurrent")) return reinterpret_cast<void*>(get_context);
  if (name == std::string("cuCtxSetCurrent")) return reinterpret_cast<void*>(set_context);
  fail("this function of the driver is not emulated");
}

cudaError_t emulator::launch(const cudaLaunchConfig_t& config, std::function<void()> call) {
  const dim3 grid = config.gridDim;
  if (!grid.x || !grid.y || grid.y > 65535 || config.blockDim.x > 1024) {
    return cudaErrorInvalidConfiguration;
  }
  if (config.dynamicSmemBytes > kSharedLimit || config.stream->device != current_device())
    return cudaErrorInvalidValue;
  counts.device = current_device();
  ++counts.launches;
  if (setting("EMULATOR_ONLY_COUNT", 0)) return cudaSuccess;
  return config.stream->push([=] { run_grid(config, call); });
}

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorMemoryAllocation ? "out of memory" : "emulated error";
}

cudaError_t cudaGetLastError() { return cudaSuccess; }

cudaError_t cudaGetDeviceCount(int* count) {
  *count = int(setting("EMULATOR_DEVICES", 1));
  return cudaError_t(setting("EMULATOR_STATUS", 0));
}

cudaError_t cudaGetDevice(int* device) {
  *device = current_device();
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (size_t(device) >= setting("EMULATOR_DEVICES", 1)) return cudaErrorInvalidValue;
  context = device + 1;
  make_context();
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  std::strcpy(properties->name, "emulator");
  return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int* version) {
  *version = int(setting("EMULATOR_DRIVER", 0));
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free_bytes, size_t* total_bytes) {
  make_context();
  *free_bytes = *total_bytes = setting("EMULATOR_MEMORY", size_t{1} << 32);
  for (const auto& allocation : device_memory) *free_bytes -= allocation.second;
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** pointer, size_t bytes) {
  size_t free_bytes, total_bytes;
  cudaMemGetInfo(&free_bytes, &total_bytes);
  return bytes > free_bytes ? cudaErrorMemoryAllocation : allocate(device_memory, pointer, bytes);
}

cudaError_t cudaMallocHost(void** pointer, size_t bytes) {
  return allocate(pinned_memory, pointer, bytes);
}
cudaError_t cudaFree(void* pointer) { return release(device_memory, pointer); }
cudaError_t cudaFreeHost(void* pointer) { return release(pinned_memory, pointer); }

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  if (holds(device_memory, to, bytes) != (kind != cudaMemcpyDeviceToHost) ||
      holds(device_memory, from, bytes) != (kind != cudaMemcpyHostToDevice)) {
    return cudaErrorInvalidValue;
  }
  emulator::Counts& counts = emulator::counts;
  counts.uploads += kind == cudaMemcpyHostToDevice;
  counts.bytes_up += (kind == cudaMemcpyHostToDevice) * bytes;
  counts.bytes_down += (kind == cudaMemcpyDeviceToHost) * bytes;
  const void* on_host = kind == cudaMemcpyHostToDevice ? from : to;
  counts.pageable += kind != cudaMemcpyDeviceToDevice && !holds(pinned_memory, on_host, bytes);
  // CUDA may stage pageable memory at once, but does not promise to.
  return stream->push([=] { std::memcpy(to, from, bytes); });
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream) {
  if (!holds(device_memory, to, bytes)) return cudaErrorInvalidValue;
  return stream->push([=] { std::memset(to, value, bytes); });
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned) {
  make_context();
  *stream = new EmulatedStream;
  (*stream)->device = current_device();
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  make_context();
  delete stream;
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  ++emulator::counts.waits;
  return stream->run_until(stream->queued);
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
  return stream->push([as_recorded = *event] { as_recorded.reach(); });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  *event = new EmulatedEvent;
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  *event = {stream, stream->queued};
  return cudaSuccess;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  emulator::counts.waits += event->stream && event->stream->finished < event->place;
  return event->reach();
}
