#pragma once

#include <pybind11/pybind11.h>

#include "core/backend.h"

namespace prada::bindings {

// Adds the calls on the store of rows and on its sums.
void bind_sums(pybind11::module_& module, pybind11::class_<Backend>& backend);

}  // namespace prada::bindings
