// The checked calls on the store of rows (core/sums.h) and on its sums (cpu/smoothing.h). Their
// arguments are the classes of prada_fast.cells and prada_fast.engine.store.
#include "bindings/sums.h"

#include <pybind11/stl.h>

#include <algorithm>

#include "bindings/arrays.h"
#include "bindings/calls.h"
#include "cpu/backend.h"
#include "cpu/smoothing.h"
#include "cpu/store.h"

namespace prada::bindings {
namespace {

constexpr int64_t kMaxCells = 1 << 24;  // keeps a place among all the planes within int32

// Runs work(crew) without the GIL.
template <class Work>
void with_crew(const std::string& instruction_set, int threads, Work work) {
  require(threads > 0, "the thread count must be at least 1");
  const cpu::Kernels& kernels = cpu::kernels_for(instruction_set);
  interruptibly([&](Watch& watch) { work(cpu::Crew{kernels, threads, watch}); });
}

Store store_of(Arrays& arrays, py::handle rows) {
  const auto count = int64_t(py::len(rows.attr("part")));
  const auto floats = [&](const char* name, bool writable = false) {
    return arrays.vector<float>(rows.attr(name), name, count, writable);
  };
  const auto optional = [&](const char* name) {
    return rows.attr(name).is_none() ? nullptr : floats(name);
  };
  return {arrays.vector<uint8_t>(rows.attr("part"), "part", count),
          floats("y"),
          optional("weight"),
          optional("offset"),
          floats("score", true),
          floats("pull", true),
          floats("curvature", true),
          count};
}

Codes codes_of(Arrays& arrays, py::handle codes, int64_t rows) {
  const auto bytes = int32_t(whole(codes, "itemsize", 1, 4));
  if (bytes == 1) return {arrays.vector<uint8_t>(codes, "codes", rows), bytes};
  if (bytes == 2) return {arrays.vector<uint16_t>(codes, "codes", rows), bytes};
  return {arrays.vector<uint32_t>(codes, "codes", rows), bytes};
}

// `sides` are pairs of a feature's codes and each code's step.
Grid grid_of(Arrays& arrays, const py::sequence& sides, int64_t cells, int64_t rows) {
  require(sides.size() <= kMaxSides, "a grid has too many sides");
  require(cells > 0 && cells <= kMaxCells, "a grid has too many cells, or none");
  Grid grid{{}, 0, int32_t(cells)};
  int64_t last_cell = 0;
  for (const py::handle side : sides) {
    const auto [codes, steps] = side.cast<std::pair<py::object, py::object>>();
    const std::vector<int32_t>& step = arrays.indices(steps, "steps", cells);
    require(!step.empty(), "a side has no steps");
    last_cell += *std::max_element(step.begin(), step.end());
    const auto [first, bytes] = codes_of(arrays, codes, rows);
    grid.side[grid.sides++] = {first, bytes, uint32_t(step.size() - 1), step.data()};
  }
  require(last_cell < cells, "the steps lead out of the grid");
  return grid;
}

int parts_of(int parts) {
  require(parts == 2 || parts == 4 || parts == kParts, "parts must be 2, 4 or 8");
  return parts;
}

py::array find_codes(const std::string& instruction_set, int threads, py::handle x,
                     py::handle given) {
  Arrays arrays;
  const Rows rows = arrays.rows(x, py::none(), py::none());
  const auto edges = int64_t(py::len(given.attr("edges")));
  require(edges < kMaxLevels, "there are too many edges");
  const auto& flags = arrays.indices(given.attr("flags"), "flags", rows.columns);
  const auto levels = int32_t(whole(given, "levels", 0, kMaxLevels));
  const Axis axis{int32_t(whole(given, "column", edges || levels ? 0 : -1, rows.columns - 1)),
                  int32_t(whole(given, "sine", -1, rows.columns - 1)),
                  levels,
                  int32_t(edges),
                  int32_t(flags.size()),
                  arrays.vector<double>(given.attr("edges"), "edges", edges),
                  flags.data()};
  py::array_t<int32_t> result(rows.count);
  int32_t* codes = result.mutable_data();
  with_crew(instruction_set, threads,
            [&](const cpu::Crew& crew) { cpu::find_codes(crew, rows, axis, codes); });
  return std::move(result);
}

// The store's calls, whoever runs them. Each checks its arguments, and gives them to `run`.

template <class Run>
py::array reweighed(const std::string& name, float shape, float width, Run run) {
  const Loss loss = loss_named(name, shape, width);
  require(loss.kind != Loss::kLinear, "the linear loss has no curvature");
  py::array_t<double> result({2, int(kMoments)});
  run(loss, result.mutable_data());
  return std::move(result);
}

template <class Run>
py::array summed(const Grid& grid, int parts, bool holds_out, std::pair<float, float> scales,
                 Run run) {
  const SumJob job{grid, parts == 1 ? 1 : parts_of(parts), holds_out, scales.first, scales.second};
  py::array_t<int64_t> result({int64_t{parts + 1}, int64_t{grid.cells}, int64_t{2}});
  run(job, result.mutable_data());
  return std::move(result);
}

py::array reweigh(const std::string& instruction_set, int threads, py::handle rows,
                  const std::string& name, float shape, float width) {
  Arrays arrays;
  const Store store = store_of(arrays, rows);
  return reweighed(name, shape, width, [&](const Loss& loss, double* moments) {
    with_crew(instruction_set, threads,
              [&](const cpu::Crew& crew) { cpu::reweigh(crew, store, loss, moments); });
  });
}

py::array sum_by_cell(const std::string& instruction_set, int threads, py::handle rows,
                      const py::sequence& sides, int64_t cells, int parts, bool holds_out,
                      std::pair<float, float> scales) {
  Arrays arrays;
  const Store store = store_of(arrays, rows);
  const Grid grid = grid_of(arrays, sides, cells, store.count);
  return summed(grid, parts, holds_out, scales, [&](const SumJob& job, int64_t* sums) {
    with_crew(instruction_set, threads,
              [&](const cpu::Crew& crew) { cpu::sum_by_cell(crew, store, job, sums); });
  });
}

void add_table(const std::string& instruction_set, int threads, py::handle rows,
               const py::sequence& sides, py::handle given) {
  Arrays arrays;
  const Store store = store_of(arrays, rows);
  const Grid grid = grid_of(arrays, sides, py::len(given), store.count);
  const float* table = arrays.vector<float>(given, "table", grid.cells);
  with_crew(instruction_set, threads,
            [&](const cpu::Crew& crew) { cpu::add_table(crew, store, grid, table); });
}

// A store on a device, with the same calls.
struct KeptStore {
  py::object backend;
  std::vector<py::object> codes;  // held, so that no other array can get their addresses
  int64_t count;
  std::unique_ptr<DeviceStore> store;

  static std::unique_ptr<KeptStore> of(py::object backend, py::handle rows,
                                       std::vector<py::object> codes) {
    require(py::isinstance<Backend>(backend), "this needs a back end");
    Arrays arrays;
    const Store host = store_of(arrays, rows);
    std::vector<Codes> features;
    for (const py::object& own : codes) features.push_back(codes_of(arrays, own, host.count));
    const Backend& device = backend.cast<const Backend&>();
    std::unique_ptr<DeviceStore> store;
    interruptibly([&](Watch& watch) { store = device.keep(host, features, watch); });
    if (!store) return nullptr;
    return std::make_unique<KeptStore>(KeptStore{backend, codes, host.count, std::move(store)});
  }

  Grid grid(Arrays& arrays, const py::sequence& sides, int64_t cells) const {
    for (const py::handle side : sides) {
      const py::object own = side.cast<std::pair<py::object, py::object>>().first;
      require(
          std::any_of(codes.begin(), codes.end(), [&](const auto& kept) { return kept.is(own); }),
          "these codes are not in the store");
    }
    return grid_of(arrays, sides, cells, count);
  }

  py::array reweigh(const std::string& name, float shape, float width) {
    return reweighed(name, shape, width, [&](const Loss& loss, double* moments) {
      interruptibly([&](Watch& watch) { store->reweigh(loss, moments, watch); });
    });
  }

  py::array sum_by_cell(const py::sequence& sides, int64_t cells, int parts, bool holds_out,
                        std::pair<float, float> scales) {
    Arrays arrays;
    return summed(grid(arrays, sides, cells), parts, holds_out, scales,
                  [&](const SumJob& job, int64_t* sums) {
                    interruptibly([&](Watch& watch) { store->sum_by_cell(job, sums, watch); });
                  });
  }

  void add_table(const py::sequence& sides, py::handle given) {
    Arrays arrays;
    const Grid cells = grid(arrays, sides, py::len(given));
    const float* table = arrays.vector<float>(given, "table", cells.cells);
    interruptibly([&](Watch& watch) { store->add_table(cells, table, watch); });
  }

  py::array scores() {
    py::array_t<float> result(count);
    float* out = result.mutable_data();
    interruptibly([&](Watch& watch) { store->scores(out, watch); });
    return std::move(result);
  }

  KeptStore twin() {
    KeptStore other{backend, codes, count, nullptr};
    interruptibly([&](Watch& watch) { other.store = store->twin(watch); });
    return other;
  }
};

using SideTuple = std::tuple<int32_t, int32_t, int32_t, bool, bool>;

py::tuple smooth(const std::string& instruction_set, const std::vector<SideTuple>& sides,
                 py::handle sums, int parts, std::pair<double, double> scales, py::handle present,
                 double dispersion) {
  Arrays arrays;
  cpu::SmoothingJob job{};
  int64_t cells = 1;
  for (const auto& [bins, ordered, most, is_cycle, is_averaged] : sides) {
    require(bins > 0 && (cells *= bins) <= kMaxCells, "a grid has too many cells, or none");
    require(ordered >= 0 && ordered <= bins && most > 0, "a side's bins are out of range");
    job.sides.push_back({bins, ordered, most, is_cycle, is_averaged});
  }
  job.parts = parts_of(parts);
  job.sums = arrays.vector<int64_t>(sums, "sums", 2 * parts * cells);
  std::tie(job.pull_scale, job.curvature_scale) = scales;
  job.present = present.is_none() ? nullptr : arrays.vector<float>(present, "present", cells);
  job.dispersion = dispersion;
  py::array_t<float> table(cells), pull(cells), weight(cells);
  job.table = table.mutable_data(), job.pull = pull.mutable_data();
  job.weight = weight.mutable_data();
  cpu::Smoothed found{};
  with_crew(instruction_set, 1, [&](const cpu::Crew& crew) { found = smooth(crew.kernels, job); });
  return py::make_tuple(table, pull, weight, found.mean, found.gain, found.z, found.freedom,
                        found.finest);
}

}  // namespace

void bind_sums(py::module_& module, py::class_<Backend>& backend) {
  py::class_<KeptStore>(module, "KeptStore", py::is_final(), py::custom_type_setup(forbid_new))
      .def("reweigh", &KeptStore::reweigh)
      .def("sum_by_cell", &KeptStore::sum_by_cell)
      .def("add_table", &KeptStore::add_table)
      .def("scores", &KeptStore::scores)
      .def("twin", &KeptStore::twin);
  backend.def("keep", &KeptStore::of);
  module.def("find_codes", &find_codes);
  module.def("reweigh", &reweigh);
  module.def("sum_by_cell", &sum_by_cell);
  module.def("add_table", &add_table);
  module.def("smooth", &smooth);
  module.attr("LEAST_UPPER_SINE") = kLeastUpperSine;
  module.attr("UPPER_HALF") = kUpperHalf;
}

}  // namespace prada::bindings
