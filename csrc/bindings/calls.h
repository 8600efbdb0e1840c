// What every call into a back end needs.
#pragma once

#include <algorithm>
#include <optional>

#include "bindings/arrays.h"
#include "cpu/denormals.h"

namespace prada::bindings {

inline Loss loss_named(const std::string& name, float shape, float width) {
  const char* names[] = {"squared_error", "linear", "logistic", "tweedie", "quantile"};
  const auto found = std::find(std::begin(names), std::end(names), name);
  require(found != std::end(names), "the kernels have no loss of this name");
  const auto kind = Loss::Kind(found - names);
  require(kind != Loss::kTweedie || (shape >= 1 && shape <= 2), "the power is out of range");
  require(kind != Loss::kQuantile || (shape >= 0 && shape <= 1 && width >= 1e-30f && width < 1e30f),
          "the quantile or its width is out of range");
  return {kind, shape, width};
}

// Otherwise `Backend.__new__(Backend)` would give an object with nothing behind it.
inline void forbid_new(PyHeapTypeObject* type) {
  type->ht_type.tp_new = [](PyTypeObject*, PyObject*, PyObject*) -> PyObject* {
    PyErr_SetString(PyExc_TypeError, "objects of this type come only from the module's functions");
    return nullptr;
  };
}

// Runs body(watch) without the GIL, while Python's signal handlers still get their turn.
template <class Body>
void interruptibly(Body body) {
  std::optional<py::error_already_set> raised;
  Watch watch([&] {
    const cpu::FlushDenormals as_python_expects(false);
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) raised.emplace();
    return raised.has_value();
  });
  try {
    const py::gil_scoped_release no_gil;
    body(watch);
  } catch (const Interrupted&) {
    // `raised` holds the cause.
  }
  if (raised) throw *raised;
}

}  // namespace prada::bindings
