#include "bindings/arrays.h"

#include <algorithm>
#include <string>

namespace prada::bindings {
namespace {

constexpr int64_t kMaxSteps = int64_t{1} << 60;
constexpr int64_t kMaxBlockWidth = 1 << 20;

}  // namespace

void require(bool condition, const char* name, const char* problem) {
  if (!condition) throw py::value_error(std::string(name) + " " + problem);
}

void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

py::array Arrays::checked(py::handle object, const char* name, py::dtype type, int dimensions) {
  const auto expected = [&] { return std::string(name) + " must be a NumPy array of "; };
  if (!py::isinstance<py::array>(object) ||
      !py::reinterpret_borrow<py::array>(object).dtype().equal(type)) {
    throw py::type_error(expected() + py::str(type).cast<std::string>());
  }
  const auto array = py::reinterpret_borrow<py::array>(object);
  require(array.ndim() == dimensions, name, "has the wrong number of dimensions");
  require(array.flags() & py::detail::npy_api::NPY_ARRAY_ALIGNED_, name, "must be aligned");
  held_.push_back(array);
  return array;
}

const std::vector<int32_t>& Arrays::indices(py::handle object, const char* name, int64_t limit) {
  const int64_t size = checked(object, name, py::dtype::of<int32_t>(), 1).size();
  require(size <= kMaxParameters, name, "is too long");
  const int32_t* first = vector<int32_t>(object, name, size);
  const auto& copy = keep(std::vector<int32_t>(first, first + size));
  const auto in_range = [&](int32_t index) { return index >= 0 && index < limit; };
  require(std::all_of(copy.begin(), copy.end(), in_range), name, "holds an index out of range");
  return copy;
}

const std::vector<int32_t>& Arrays::starts_of(py::handle object, const char* name, int64_t total) {
  const auto& starts = indices(object, name, total + 1);
  require(!starts.empty() && starts.front() == 0 && starts.back() == total &&
              std::is_sorted(starts.begin(), starts.end()),
          name, "must rise from 0 to the number of links");
  return starts;
}

Rows Arrays::rows(py::handle x, py::handle y, py::handle weight) {
  const py::array table = checked(x, "x", py::dtype::of<float>(), 2);
  const int64_t count = table.shape(0);
  require(table.shape(1) <= kMaxParameters, "x has too many columns");
  return {static_cast<const float*>(table.data()),
          y.is_none() ? nullptr : vector<float>(y, "y", count),
          weight.is_none() ? nullptr : vector<float>(weight, "weight", count),
          count,
          table.shape(1),
          table.strides(0) / int64_t{sizeof(float)},
          table.strides(1) / int64_t{sizeof(float)}};
}

Lookups Arrays::lookups(py::handle given, int64_t columns) {
  if (given.is_none()) return {};
  require(py::isinstance<py::tuple>(given) && py::len(given) == 3,
          "lookups are a tuple (column, start, weights)");
  const auto parts = py::reinterpret_borrow<py::tuple>(given);
  const auto& column = indices(parts[0], "a lookup's column", columns);
  const int64_t size = checked(parts[2], "a lookup's weights", py::dtype::of<float>(), 1).size();
  const auto& start = starts_of(parts[1], "a lookup's start", size);
  require(start.size() == column.size() + 1, "a lookup's start has the wrong length");
  const auto is_odd = [](int32_t from, int32_t to) { return to == from || to - from > kMaxLevels; };
  require(std::adjacent_find(start.begin(), start.end(), is_odd) == start.end(),
          "a lookup has no level, or too many");
  const float* weights = vector<float>(parts[2], "a lookup's weights", size);
  return {column.data(), start.data(), weights, int32_t(column.size())};
}

Net Arrays::net(py::handle packed, int64_t columns, bool writable) {
  require(py::isinstance<py::tuple>(packed) && (py::len(packed) == 4 || py::len(packed) == 5),
          "a net is a tuple (link_start, link_input, linear_input, theta[, lookups])");
  const auto parts = py::reinterpret_borrow<py::tuple>(packed);
  const Lookups by_level = parts.size() == 5 ? lookups(parts[4], columns) : Lookups{};
  const auto& inputs = indices(parts[1], "link_input", columns + by_level.count);
  const auto& starts = starts_of(parts[0], "link_start", inputs.size());
  const auto& linears = indices(parts[2], "linear_input", columns);
  Net net{starts.data(),
          inputs.data(),
          linears.data(),
          nullptr,
          int32_t(starts.size()) - 1,
          int32_t(inputs.size()),
          int32_t(linears.size()),
          by_level};
  net.theta = vector<float>(parts[3], "theta", net.size(), writable);
  return net;
}

std::vector<cpu::ScaledColumn> Arrays::scaled_columns(const std::vector<py::object>& sources,
                                                      py::handle settings, py::handle places,
                                                      py::handle out, int64_t& rows) {
  py::array target = checked(out, "out", py::dtype::of<float>(), 2);
  require(target.writeable() && (target.flags() & py::array::c_style),
          "out must be writable and contiguous");
  rows = target.shape(1);
  const double* setting = vector<double>(settings, "settings", 4 * int64_t(sources.size()));
  const auto& place = indices(places, "places", target.shape(0));
  require(place.size() == sources.size(), "places has the wrong length");
  std::vector<cpu::ScaledColumn> columns;
  for (const py::object& source : sources) {
    const bool is_double = py::isinstance<py::array_t<double>>(source);
    const py::array values = checked(
        source, "a column", is_double ? py::dtype::of<double>() : py::dtype::of<float>(), 1);
    require(values.size() == rows, "a column has the wrong length");
    columns.push_back({static_cast<const char*>(values.data()), values.strides(0), is_double,
                       setting[0], setting[1], setting[2], setting[3],
                       static_cast<float*>(target.mutable_data()) + place[columns.size()] * rows});
    setting += 4;
  }
  return columns;
}

std::vector<cpu::Columns> Arrays::columns(py::handle list, int64_t rows, int64_t& total) {
  std::vector<cpu::Columns> found;
  for (const py::handle item : list) {
    const py::array array = checked(item, "columns", py::dtype::of<float>(), 2);
    require(array.shape(1) >= rows, "columns are too short");
    require(array.shape(1) < 2 || !array.shape(0) || array.strides(1) == sizeof(float),
            "a column must be contiguous");
    found.push_back({static_cast<const float*>(array.data()), array.shape(0),
                     array.strides(0) / int64_t{sizeof(float)}});
    total += array.shape(0);
    require(total <= kMaxBlockWidth, "a block has too many columns");
  }
  return found;
}

cpu::BlockTask Arrays::block_task(py::handle task, const Rows& rows, int64_t summed) {
  const auto optional = [&](const char* name, int64_t size, bool writable = false) {
    const py::object value = task.attr(name);
    return value.is_none() ? nullptr : vector<float>(value, name, size, writable);
  };
  cpu::BlockTask own{};
  for (const py::handle packed : task.attr("nets")) {
    own.nets.push_back(net(packed, rows.columns));
    own.inputs += own.nets.back().units + own.nets.back().linears;
  }
  own.appended = columns(task.attr("appended"), rows.count, own.inputs);
  own.width = own.inputs;
  if (const py::object given = task.attr("mixture"); !given.is_none()) {
    const py::array mixture = checked(given, "mixture", py::dtype::of<float>(), 2);
    require(mixture.shape(1) == own.inputs && (mixture.flags() & py::array::c_style),
            "mixture must be contiguous, with a column for each input");
    own.mixture = static_cast<const float*>(mixture.data());
    own.width = mixture.shape(0);
  }
  require(std::max(own.inputs, own.width) <= kMaxBlockWidth, "a block has too many columns");
  own.factors = optional("factors", rows.count);
  own.out = optional("out", own.width * rows.count, true);
  own.noise = optional("noise", summed);
  own.gram_columns = task.attr("gram_columns").cast<int64_t>();
  require(own.gram_columns >= 0 && own.gram_columns <= own.width, "gram_columns is out of range");
  own.others = columns(task.attr("others"), summed, own.sums_width);
  own.sums_width += own.gram_columns + (own.noise != nullptr);
  return own;
}

int64_t whole(py::handle object, const char* name, int64_t least, int64_t most) {
  const auto value = object.attr(name).cast<int64_t>();
  require(value >= least && value <= most, name, "is out of range");
  return value;
}

Steps steps_of(py::handle job) {
  const auto real = [&](const char* name) { return job.attr(name).cast<double>(); };
  return {Rule(whole(job, "rule", 0, int64_t(Rule::kProximalAdam))),
          whole(job, "batch", 1, kMaxSteps),
          whole(job, "first", 0, kMaxSteps),
          whole(job, "count", 1, kMaxSteps),
          whole(job, "horizon", 0, kMaxSteps),
          real("rate"),
          real("final_rate"),
          real("beta1"),
          real("beta2"),
          real("epsilon"),
          whole(job, "rough_tanh", 0, 1) == 1};
}

Job Arrays::job(py::handle job, const Table& table) {
  const Net fitted = net(job.attr("net"), table.rows.columns, true);
  const Steps steps = steps_of(job);
  return {&table,
          fitted,
          vector<float>(job.attr("penalty"), "penalty", fitted.size()),
          vector<float>(job.attr("m"), "m", fitted.size(), true),
          vector<float>(job.attr("v"), "v", fitted.size(), true),
          steps,
          0.0};
}

}  // namespace prada::bindings
