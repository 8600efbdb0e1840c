// Brings rows into cache in the layout that the kernels want, whatever their strides.
#pragma once

#include <memory>
#include <new>
#include <vector>

#include "core/plan.h"
#include "cpu/kernels.h"

namespace prada::cpu {

// Fresh memory in small pages costs more in faults than a pass over it does.
void prefer_huge_pages(void* memory, size_t bytes);

// Uninitialised memory that shares no cache line with anything else.
template <class T>
class Buffer {
 public:
  explicit Buffer(int64_t size)
      : data_(static_cast<T*>(::operator new((size * sizeof(T) / 64 + 1) * 64, kAlignment))) {
    prefer_huge_pages(data_.get(), size * sizeof(T));
  }
  T* data() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kAlignment); }
  };
  std::unique_ptr<T, Free> data_;
};

// One thread's chunk.
class Workspace {
 public:
  Workspace(const Plan& plan, int64_t scratch_columns, int row_multiple);

  // Copies rows [begin, begin + count), with count at most kChunkRows.
  Chunk gather(const Rows& rows, int64_t begin, int count);

 private:
  const std::vector<Source>& used_;
  int row_multiple_;
  std::vector<uintptr_t> upcoming_;
  Buffer<float> memory_;  // y, weight, the used columns, any offset, the scratch
};

}  // namespace prada::cpu
