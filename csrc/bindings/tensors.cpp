// CPU tensors arrive as NumPy arrays. CUDA tensors arrive as addresses, which no host code follows.
#include "bindings/tensors.h"

#include <pybind11/stl.h>

#include "bindings/arrays.h"
#include "cuda/backend.h"

namespace prada::bindings {
namespace {

using QueueTuple = std::pair<int, uintptr_t>;  // device, stream
// x, rows, columns, row stride, column stride, theta, units, workspace
using CallTuple =
    std::tuple<uintptr_t, int64_t, int32_t, int64_t, int64_t, uintptr_t, int32_t, uintptr_t>;

template <class T>
T* at(uintptr_t address) {
  return reinterpret_cast<T*>(address);
}

void require_shape(int64_t rows, int32_t columns, int32_t units) {
  require(
      rows >= 0 && columns >= 0 && units >= 0 && (columns + int64_t{2}) * units < kMaxParameters,
      "the network's shape is negative or too large");
}

cuda::DenseCall dense_call(const CallTuple& call, uintptr_t incoming) {
  const auto [x, rows, columns, row_stride, column_stride, theta, units, workspace] = call;
  require_shape(rows, columns, units);
  return {{at<float>(x), at<float>(incoming), nullptr, rows, columns, row_stride, column_stride},
          at<float>(theta),
          units,
          at<void>(workspace)};
}

void threshold_on_cpu(py::handle weights, py::handle threshold, py::handle mask) {
  Arrays arrays;
  const int64_t count = py::len(weights), thresholds = py::len(threshold);
  float* values = arrays.vector<float>(weights, "w", count, true);
  const float* limits = arrays.vector<float>(threshold, "threshold", thresholds == 1 ? 1 : count);
  const auto* live = mask.is_none() ? nullptr : arrays.vector<uint8_t>(mask, "mask", count);
  const py::gil_scoped_release no_gil;
  for (int64_t i = 0; i < count; ++i) {
    values[i] = masked_threshold(values[i], limits[thresholds == 1 ? 0 : i], !live || live[i]);
  }
}

}  // namespace

void bind_tensor_operations(py::module_& module) {
  module.def("soft_threshold", &threshold_on_cpu);
  module.def("cuda_workspace_bytes",
             [](int64_t rows, int32_t columns, int32_t units, bool backward) {
               require_shape(rows, columns, units);
               return cuda::workspace_bytes(rows, columns, units, backward);
             });
  module.def("cuda_forward", [](QueueTuple queue, const CallTuple& call, uintptr_t out) {
    cuda::dense_forward({queue.first, queue.second}, dense_call(call, 0), at<float>(out));
  });
  module.def("cuda_backward", [](QueueTuple queue, const CallTuple& call, uintptr_t incoming,
                                 uintptr_t for_theta, uintptr_t for_x) {
    cuda::dense_backward({queue.first, queue.second}, dense_call(call, incoming),
                         at<float>(for_theta), at<float>(for_x));
  });
  module.def("cuda_loss", [](QueueTuple queue, const CallTuple& call, uintptr_t y, uintptr_t weight,
                             bool is_logistic, uintptr_t out) {
    cuda::DenseCall dense = dense_call(call, y);
    dense.rows.weight = at<float>(weight);
    dense.rows.loss.kind = is_logistic ? Loss::kLogistic : Loss::kSquared;
    cuda::dense_loss({queue.first, queue.second}, dense, at<float>(out));
  });
  module.def("cuda_soft_threshold", [](QueueTuple queue, uintptr_t weights, uintptr_t threshold,
                                       int64_t threshold_stride, uintptr_t mask, int64_t count) {
    cuda::soft_threshold({queue.first, queue.second}, at<float>(weights), at<float>(threshold),
                         threshold_stride, at<bool>(mask), count);
  });
}

}  // namespace prada::bindings
