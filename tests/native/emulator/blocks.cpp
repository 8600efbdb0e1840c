// Runs a grid block by block, with a fibre for each CUDA thread. A fibre runs until it meets a
// barrier or a shuffle, so a missing barrier shows as stale or poisoned shared memory.
//
//   EMULATOR_SHUFFLE=seed         run blocks, warps and lanes in random order
//   EMULATOR_SKIP_BARRIER=f.cu:N  ignore the __syncthreads() on that line
#include <cuda_runtime.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <string>
#include <vector>

dim3 threadIdx, blockIdx, gridDim;

namespace prada::cuda {
float4 block_memory[emulator::kSharedLimit / sizeof(float4)];
}

// swapcontext() makes a system call, and a whole fit switches a hundred million times.
extern "C" void switch_stack(void** save, void* resume);
asm(R"(
  .text
  .globl switch_stack
switch_stack:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  pop %rax
  jmp *%rax
)");

namespace emulator {
namespace {

constexpr int kWarp = 32, kMaxThreads = 1024;
constexpr size_t kStackBytes = 64 << 10, kStagger = 64;  // staggered stacks share no cache set

enum class State { kReady, kAtShuffle, kAtBarrier, kDone };

struct Fibre {
  std::vector<char> stack;
  void* resume_at = nullptr;
  State state = State::kDone;
  int place = 0;  // the barrier's line, or the shuffle's distance
  float value = 0;
};

Fibre fibres[kMaxThreads];
Fibre* current;
void* scheduler;
const void* scheduler_stack;
size_t scheduler_stack_bytes;
const std::function<void()>* running_kernel;

const char* const shuffle_seed = std::getenv("EMULATOR_SHUFFLE");
const char* const skipped_barrier = std::getenv("EMULATOR_SKIP_BARRIER");
std::minstd_rand random_order(shuffle_seed ? std::atoi(shuffle_seed) : 1);

// AddressSanitizer must be told which stack is in use.
void switch_to(void** save, void* resume, [[maybe_unused]] const void* stack,
               [[maybe_unused]] size_t bytes) {
#ifdef __SANITIZE_ADDRESS__
  void* fake_stack;
  __sanitizer_start_switch_fiber(&fake_stack, stack, bytes);
  switch_stack(save, resume);
  __sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr);
#else
  switch_stack(save, resume);
#endif
}

void wait_as(State state, int place) {
  current->state = state;
  current->place = place;
  switch_to(&current->resume_at, scheduler, scheduler_stack, scheduler_stack_bytes);
}

void fibre_main() {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_bytes);
#endif
  while (true) {
    (*running_kernel)();
    wait_as(State::kDone, 0);
  }
}

void resume(int thread) {
  current = &fibres[thread];
  if (current->stack.empty()) {
    current->stack.resize(kStackBytes);
    void** top =
        reinterpret_cast<void**>(current->stack.data() + kStackBytes - thread % 64 * kStagger);
    top[-2] = reinterpret_cast<void*>(fibre_main);  // leaves the alignment that a call would
    current->resume_at = top - 8;
  }
  threadIdx = dim3(thread, 0);
  switch_to(&scheduler, current->resume_at, current->stack.data(), kStackBytes);
}

std::vector<int> in_some_order(int count) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (shuffle_seed) std::shuffle(order.begin(), order.end(), random_order);
  return order;
}

bool all_at_one_place(const Fibre* first, int count) {
  return std::all_of(first, first + count, [&](const Fibre& fibre) {
    return fibre.state == first->state && fibre.place == first->place;
  });
}

// Runs a warp up to the next barrier, however far ahead of the other warps that takes it.
void run_warp(int warp) {
  Fibre* lanes = fibres + warp * kWarp;
  const std::vector<int> order = in_some_order(kWarp);
  while (true) {
    for (const int lane : order) resume(warp * kWarp + lane);
    const auto shuffling = [](const Fibre& fibre) { return fibre.state == State::kAtShuffle; };
    if (std::none_of(lanes, lanes + kWarp, shuffling)) return;
    if (!all_at_one_place(lanes, kWarp)) fail("only part of a warp reached a shuffle");
    float sent[kWarp];
    for (int lane = 0; lane < kWarp; ++lane) sent[lane] = lanes[lane].value;
    for (int lane = 0; lane < kWarp; ++lane) lanes[lane].value = sent[lane ^ lanes[lane].place];
  }
}

void run_block(int threads) {
  do {
    for (const int warp : in_some_order(threads / kWarp)) run_warp(warp);
    if (!all_at_one_place(fibres, threads)) fail("only part of a block reached a barrier");
  } while (fibres[0].state != State::kDone);
}

}  // namespace

void fail(const char* message) {
  std::fprintf(stderr, "CUDA emulator: %s\n", message);
  std::_Exit(70);
}

void barrier(const char* file, int line) {
  if (skipped_barrier &&
      std::strrchr(file, '/') + 1 + (":" + std::to_string(line)) == skipped_barrier) {
    return;
  }
  wait_as(State::kAtBarrier, line);
}

float shuffle_xor(unsigned mask, float value, int distance) {
  if (mask != 0xffffffffu) fail("only shuffles of whole warps are emulated");
  current->value = value;
  wait_as(State::kAtShuffle, distance);
  return current->value;
}

void run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& kernel) {
  char* shared = reinterpret_cast<char*>(prada::cuda::block_memory);
  const size_t bytes = config.dynamicSmemBytes;
  ASAN_POISON_MEMORY_REGION(shared + bytes, kSharedLimit - bytes);
  running_kernel = &kernel;
  gridDim = config.gridDim;
  for (const int block : in_some_order(gridDim.x * gridDim.y)) {
    std::memset(shared, 0xff, bytes);  // NaN, as float and as double
    blockIdx = dim3(block % gridDim.x, block / gridDim.x);
    run_block(config.blockDim.x);
  }
  ASAN_UNPOISON_MEMORY_REGION(shared, kSharedLimit);
}

}  // namespace emulator
