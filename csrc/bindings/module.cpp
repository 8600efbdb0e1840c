// prada_fast._native. Each call checks its arguments, releases the GIL and runs a back end.
#include <pybind11/stl.h>

#include "bindings/arrays.h"
#include "bindings/calls.h"
#include "bindings/sums.h"
#include "bindings/tensors.h"
#include "cpu/backend.h"
#include "cuda/backend.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace prada::bindings {
namespace {

struct LoadedRows {
  const Backend* backend;
  Arrays arrays;
  std::unique_ptr<Table> table;
};

const Table& table_of(const Backend& backend, const LoadedRows& rows, bool needs_target) {
  require(rows.backend == &backend, "these rows were loaded by another back end");
  const Rows& view = rows.table->rows;
  require(!needs_target || (view.y && view.count > 0), "this needs at least one row with a target");
  return *rows.table;
}

const Table& curved_table_of(const Backend& backend, const LoadedRows& rows) {
  require(rows.table->rows.loss.kind != Loss::kLinear, "the linear loss has no normal equations");
  return table_of(backend, rows, true);
}

std::unique_ptr<LoadedRows> load(const Backend& backend, py::handle x, py::handle y,
                                 py::handle weight, const std::string& loss, float shape,
                                 float width, py::handle offset, bool keep) {
  auto loaded = std::make_unique<LoadedRows>();
  loaded->backend = &backend;
  Rows rows = loaded->arrays.rows(x, y, weight);
  rows.loss = loss_named(loss, shape, width);
  if (!offset.is_none()) rows.offset = loaded->arrays.vector<float>(offset, "offset", rows.count);
  require(rows.loss.kind != Loss::kLinear || rows.y, "the linear loss needs y");
  interruptibly([&](Watch&) { loaded->table = backend.load(rows, keep); });
  return loaded;
}

std::vector<double> train(const Backend& backend, const std::vector<py::object>& requests) {
  Arrays arrays;
  std::vector<py::object> held_rows;
  std::vector<Job> jobs;
  for (const py::object& request : requests) {
    const py::object& rows = held_rows.emplace_back(request.attr("rows"));
    require(py::isinstance<LoadedRows>(rows), "a job's rows must come from Backend.load");
    jobs.push_back(arrays.job(request, table_of(backend, rows.cast<const LoadedRows&>(), true)));
  }
  interruptibly([&](Watch& watch) { backend.train(jobs, watch); });
  std::vector<double> losses;
  for (const Job& job : jobs) losses.push_back(job.loss);
  return losses;
}

py::array gradient(const Backend& backend, const LoadedRows& rows, py::handle packed) {
  Arrays arrays;
  const Table& table = table_of(backend, rows, true);
  const Net net = arrays.net(packed, table.rows.columns);
  py::array_t<double> result(net.size() + 1);
  double* out = result.mutable_data();
  interruptibly([&](Watch& watch) { backend.gradient(table, net, out, watch); });
  return std::move(result);
}

py::array predict(const Backend& backend, const LoadedRows& rows, py::handle packed,
                  py::handle output_of, int32_t outputs) {
  Arrays arrays;
  const Table& table = table_of(backend, rows, false);
  const Net net = arrays.net(packed, table.rows.columns);
  std::vector<int32_t> targets;
  if (output_of.is_none()) {
    require(outputs == 1, "without output_of there is one output");
  } else {
    require(outputs >= 0, "outputs must not be negative");
    targets = arrays.indices(output_of, "output_of", outputs);
    require(int64_t(targets.size()) == net.units + net.linears, "output_of has the wrong length");
    targets.push_back(0);  // an empty vector's data() may be null, which means "the whole sum"
  }
  py::array_t<double> result({int64_t{outputs}, table.rows.count});
  double* out = result.mutable_data();
  const int32_t* split = targets.empty() ? nullptr : targets.data();
  interruptibly([&](Watch& watch) { backend.predict(table, net, split, outputs, out, watch); });
  return std::move(result);
}

py::array input_gradients(const Backend& backend, const LoadedRows& rows, py::handle packed) {
  Arrays arrays;
  const Table& table = table_of(backend, rows, false);
  const Net net = arrays.net(packed, table.rows.columns);
  py::array_t<float> result({table.rows.columns, table.rows.count});
  float* out = result.mutable_data();
  interruptibly([&](Watch& watch) { backend.input_gradients(table, net, out, watch); });
  return std::move(result);
}

py::array normal_equations(const Backend& backend, const LoadedRows& rows, py::handle packed) {
  Arrays arrays;
  const Table& table = curved_table_of(backend, rows);
  const Net net = arrays.net(packed, table.rows.columns);
  py::array_t<double> result({net.size() + 1, net.size() + 1});
  double* out = result.mutable_data();
  interruptibly([&](Watch& watch) { backend.normal_equations(table, net, out, watch); });
  return std::move(result);
}

py::array candidate_products(const Backend& backend, const LoadedRows& rows, py::handle packed,
                             py::handle packed_candidates, bool pairs) {
  Arrays arrays;
  const Table& table = curved_table_of(backend, rows);
  const Net net = arrays.net(packed, table.rows.columns);
  const Net candidates = arrays.net(packed_candidates, table.rows.columns);
  const int32_t terms = candidates.units + candidates.linears;
  py::array_t<double> result({terms, net.size() + 1 + (pairs ? terms : 1)});
  double* out = result.mutable_data();
  interruptibly(
      [&](Watch& watch) { backend.candidate_products(table, net, candidates, pairs, out, watch); });
  return std::move(result);
}

void train_bundles(const Backend& backend, const LoadedRows& rows, py::handle request) {
  Arrays arrays;
  const Table& table = table_of(backend, rows, true);
  const BundleJob job = arrays.bundle_job(request, table.rows);
  interruptibly([&](Watch& watch) { backend.train_bundles(table, job, watch); });
}

py::array bundle_scores(const Backend& backend, const LoadedRows& rows, py::handle packed) {
  Arrays arrays;
  const Table& table = table_of(backend, rows, false);
  const Bundles bundles = arrays.bundles(packed, table.rows);
  py::array_t<float> result(table.rows.count);
  float* out = result.mutable_data();
  interruptibly([&](Watch& watch) { backend.bundle_scores(table, bundles, out, watch); });
  return std::move(result);
}

bool scale_columns(const std::vector<py::object>& sources, py::handle settings, py::handle places,
                   py::handle out, int threads) {
  require(threads > 0, "the thread count must be at least 1");
  Arrays arrays;
  int64_t rows;
  const auto columns = arrays.scaled_columns(sources, settings, places, out, rows);
  bool finite = false;
  interruptibly([&](Watch& watch) { finite = cpu::scale_columns(columns, rows, threads, watch); });
  return finite;
}

void weighted_outputs(const std::string& instruction_set, py::handle x, py::handle weight,
                      py::handle packed, py::handle out) {
  Arrays arrays;
  const Rows rows = arrays.rows(x, py::none(), weight);
  const Net net = arrays.net(packed, rows.columns);
  float* to = arrays.vector<float>(out, "out", (net.units + net.linears) * rows.count, true);
  interruptibly(
      [&](Watch& watch) { cpu::weighted_outputs(instruction_set, rows, net, to, watch); });
}

std::vector<py::array> run_blocks(const std::string& instruction_set, py::handle x,
                                  py::handle weight, int64_t summed,
                                  const std::vector<py::object>& requests, int threads) {
  Arrays arrays;
  const Rows rows = arrays.rows(x, py::none(), weight);
  require(summed >= 0 && summed <= rows.count, "summed is out of range");
  require(threads > 0, "the thread count must be at least 1");
  std::vector<cpu::BlockTask> tasks;
  std::vector<py::array> results;
  for (const py::object& request : requests) {
    cpu::BlockTask& task = tasks.emplace_back(arrays.block_task(request, rows, summed));
    py::array_t<double> sums({task.width, task.sums_width});
    task.sums = sums.mutable_data();
    results.push_back(std::move(sums));
  }
  interruptibly(
      [&](Watch& watch) { cpu::run_blocks(instruction_set, rows, summed, tasks, threads, watch); });
  return results;
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  py::class_<LoadedRows>(module, "LoadedRows", py::is_final(), py::custom_type_setup(forbid_new));
  py::class_<Backend> backend(module, "Backend", py::is_final(), py::custom_type_setup(forbid_new));
  backend
      .def("load", &load, py::keep_alive<0, 1>(), py::arg(), py::arg(), py::arg(), py::arg(),
           py::arg() = 0.0f, py::arg() = 0.0f, py::arg() = py::none(), py::arg() = true)
      .def("room", &Backend::room)
      .def("train", &train)
      .def("gradient", &gradient)
      .def("predict", &predict)
      .def("input_gradients", &input_gradients)
      .def("normal_equations", &normal_equations)
      .def("candidate_products", &candidate_products)
      .def("train_bundles", &train_bundles)
      .def("bundle_scores", &bundle_scores);
  bind_sums(module, backend);
  module.def("release_free_memory", [] {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
  });
  module.def("instruction_sets", &cpu::instruction_sets);
  module.def("scale_columns", &scale_columns);
  module.def("weighted_outputs", &weighted_outputs);
  module.def("run_blocks", &run_blocks);
  module.def("cpu_backend", &cpu::make_backend);

  py::register_exception<DeviceError>(module, "DeviceError", PyExc_RuntimeError).doc() =
      "The GPU or its driver failed.";
  module.def("cuda_status", [] {
    const char* kinds[] = {"ready", "not built", "no driver", "no device", "failed", "old driver"};
    const cuda::Status status = cuda::status();
    return std::pair<std::string, std::string>(kinds[status.kind], status.detail);
  });
  module.def("cuda_architectures", &cuda::architectures);
  module.def("cuda_backend", &cuda::make_backend, py::arg(), py::arg() = -1);
  bind_tensor_operations(module);
}

}  // namespace prada::bindings
