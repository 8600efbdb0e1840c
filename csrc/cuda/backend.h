// The CUDA back end, as code that nvcc does not compile sees it.
#pragma once

#include <memory>
#include <string>

#include "core/backend.h"

namespace prada::cuda {

struct Status {
  enum Kind { kReady, kNotBuilt, kNoDriver, kNoDevice, kFailed, kOldDriver } kind;
  std::string detail;  // the current device's name, or what went wrong
};

Status status();

// The architectures that were compiled, such as "75 80 90"; empty without CUDA.
std::string architectures();

// A machine's ranks take its devices in turn, and a rank of -1 the current one. `budget` is the
// most bytes of a table to keep there; 0 is half the free.
std::unique_ptr<Backend> make_backend(size_t budget, int rank);

// The torch operations. All pointers are on `device`, and the work is queued on `stream`.
struct Queue {
  int device;
  uintptr_t stream;
};

// A fully linked net: theta is [w1 transposed, b1, w2, b2].
struct DenseCall {
  Rows rows;
  float* theta;
  int32_t units;
  void* workspace;  // workspace_bytes() of it, 8-byte aligned
};

size_t workspace_bytes(int64_t rows, int32_t columns, int32_t units, bool backward);

// out (rows,)
void dense_forward(const Queue& queue, const DenseCall& call, float* out);

// rows.y is the incoming gradient. for_theta is like theta; for_x is (columns, rows), or null.
void dense_backward(const Queue& queue, const DenseCall& call, float* for_theta, float* for_x);

// Here theta has a slope for each column before b2, and the rows have a target and a loss.
// out is the mean loss's gradient, and then that loss.
void dense_loss(const Queue& queue, const DenseCall& call, float* out);

// `mask` may be null. threshold_stride is 1, or 0 for one threshold.
void soft_threshold(const Queue& queue, float* weights, const float* threshold,
                    int64_t threshold_stride, const bool* mask, int64_t count);

}  // namespace prada::cuda
