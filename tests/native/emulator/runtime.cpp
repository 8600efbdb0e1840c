// Memory, streams and events. Queued work runs as late as CUDA allows, when something waits for it,
// so a missing wait or a buffer reused too early gives a wrong answer.
//
//   EMULATOR_STATUS=35     what cudaGetDeviceCount returns
//   EMULATOR_MEMORY=bytes  the device's memory
#include <cuda_runtime.h>

#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <vector>

struct EmulatedStream {
  std::deque<std::function<void()>> queue;
  size_t queued = 0, finished = 0;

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

namespace {

using Allocations = std::map<const char*, size_t>;
Allocations device_memory, pinned_memory;
std::map<void*, size_t> allowed_shared;

size_t setting(const char* name, size_t otherwise) {
  const char* text = std::getenv(name);
  return text ? std::strtoull(text, nullptr, 10) : otherwise;
}

bool holds(const Allocations& allocations, const void* pointer, size_t bytes) {
  const char* first = static_cast<const char*>(pointer);
  auto found = allocations.upper_bound(first);
  if (found == allocations.begin()) return false;
  --found;
  return first + bytes <= found->first + found->second;
}

cudaError_t allocate(Allocations& allocations, void** pointer, size_t bytes) {
  *pointer = std::memset(std::malloc(bytes), 0xff, bytes);
  allocations[static_cast<char*>(*pointer)] = bytes;
  return cudaSuccess;
}

cudaError_t release(Allocations& allocations, void* pointer) {
  if (!allocations.erase(static_cast<char*>(pointer))) emulator::fail("freed an unknown pointer");
  std::free(pointer);
  return cudaSuccess;
}

}  // namespace

cudaError_t emulator::allow_shared(void* kernel, int bytes) {
  if (size_t(bytes) > kSharedLimit) return cudaErrorInvalidValue;
  allowed_shared[kernel] = bytes;
  return cudaSuccess;
}

cudaError_t emulator::launch(const cudaLaunchConfig_t& config, void* kernel,
                             std::function<void()> call) {
  const dim3 grid = config.gridDim;
  if (!grid.x || !grid.y || grid.y > 65535 || config.blockDim.x > 1024) {
    return cudaErrorInvalidConfiguration;
  }
  const size_t allowed = allowed_shared.count(kernel) ? allowed_shared[kernel] : 48 << 10;
  if (config.dynamicSmemBytes > allowed) return cudaErrorInvalidValue;
  return config.stream->push([=] { run_grid(config, call); });
}

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorMemoryAllocation ? "out of memory" : "emulated error";
}

cudaError_t cudaGetLastError() { return cudaSuccess; }

cudaError_t cudaGetDeviceCount(int* count) {
  *count = 1;
  return cudaError_t(setting("EMULATOR_STATUS", 0));
}

cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) { return device == 0 ? cudaSuccess : cudaErrorInvalidValue; }

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  std::strcpy(properties->name, "emulator");
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  *value = int(emulator::kSharedLimit);
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free_bytes, size_t* total_bytes) {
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
  if (kind == cudaMemcpyHostToDevice && !holds(pinned_memory, from, bytes)) {
    const char* first = static_cast<const char*>(from);  // pageable memory is staged at once
    return stream->push([to, staged = std::vector<char>(first, first + bytes)] {
      std::memcpy(to, staged.data(), staged.size());
    });
  }
  return stream->push([=] { std::memcpy(to, from, bytes); });
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream) {
  if (!holds(device_memory, to, bytes)) return cudaErrorInvalidValue;
  return stream->push([=] { std::memset(to, value, bytes); });
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned) {
  *stream = new EmulatedStream;
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  delete stream;
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) { return stream->run_until(stream->queued); }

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

cudaError_t cudaEventSynchronize(cudaEvent_t event) { return event->reach(); }
