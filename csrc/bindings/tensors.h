#pragma once

#include <pybind11/pybind11.h>

namespace prada::bindings {

// What prada_fast.torch needs besides the back ends.
void bind_tensor_operations(pybind11::module_& module);

}  // namespace prada::bindings
