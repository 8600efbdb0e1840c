// Takes the place of the folder above in a build without nvcc.
#include "cuda/backend.h"

namespace prada::cuda {
namespace {

#ifndef PRADA_WITHOUT_CUDA
#define PRADA_WITHOUT_CUDA "nvcc was not found"
#endif
constexpr char kCause[] = "prada_fast was built without CUDA, because " PRADA_WITHOUT_CUDA;

[[noreturn]] void refuse() { throw DeviceError(kCause); }

}  // namespace

Status status() { return {Status::kNotBuilt, kCause}; }
std::string architectures() { return ""; }
std::unique_ptr<Backend> make_backend(size_t, int) { refuse(); }
size_t workspace_bytes(int64_t, int32_t, int32_t, bool) { refuse(); }
void dense_forward(const Queue&, const DenseCall&, float*) { refuse(); }
void dense_backward(const Queue&, const DenseCall&, float*, float*) { refuse(); }
void dense_loss(const Queue&, const DenseCall&, float*) { refuse(); }
void soft_threshold(const Queue&, float*, const float*, int64_t, const bool*, int64_t) { refuse(); }

}  // namespace prada::cuda
