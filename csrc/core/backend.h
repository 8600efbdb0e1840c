// What a device must provide. Every pointer here is host memory, already checked by the caller.
#pragma once

#include <memory>
#include <stdexcept>
#include <vector>

#include "core/bundles.h"
#include "core/sums.h"
#include "core/update.h"
#include "core/views.h"
#include "core/watch.h"

namespace prada {

// A device failed. The message says what to do.
struct DeviceError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Rows as a back end keeps them. The host arrays must outlive it.
struct Table {
  explicit Table(const Rows& host_rows) : rows(host_rows) {}
  virtual ~Table() = default;
  Rows rows;
};

// One fit's run of steps. Updates net.theta, m and v in place.
struct Job {
  const Table* table;
  Net net;
  const float* penalty;  // (net.size(),) L1 weight of each parameter
  float* m;              // (net.size(),)
  float* v;              // (net.size(),)
  Steps steps;
  double loss;  // out: the mean loss over the rows visited, without the penalty
};

// One feature's codes for all the rows of a store.
struct Codes {
  const void* first;
  int32_t bytes;  // of each
};

// A store (core/sums.h) that a device keeps. The calls are those of cpu/store.h. A grid names its
// codes by their addresses on the host. The back end must outlive it.
class DeviceStore {
 public:
  virtual ~DeviceStore() = default;
  virtual void reweigh(const Loss& loss, double* moments, Watch& watch) = 0;
  virtual void sum_by_cell(SumJob job, int64_t* sums, Watch& watch) = 0;
  virtual void add_table(const Grid& grid, const float* table, Watch& watch) = 0;

  // out (rows,)
  virtual void scores(float* out, Watch& watch) = 0;

  // It shares the rows, and has a copy of the scores.
  virtual std::unique_ptr<DeviceStore> twin(Watch& watch) = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;

  // How many bytes of rows the device would keep now; 0 if it reads the host's.
  virtual size_t room() const = 0;

  // Without `keep`, or without room, a device fetches the rows for each call.
  virtual std::unique_ptr<Table> load(const Rows& rows, bool keep) const = 0;

  // Copies a store, without its pulls and curvatures. Null if the host's is to be used.
  virtual std::unique_ptr<DeviceStore> keep(const Store&, const std::vector<Codes>&, Watch&) const {
    return nullptr;
  }

  // Runs independent jobs; each gives the same bits as it would alone.
  virtual void train(std::vector<Job>& jobs, Watch& watch) const = 0;

  // out (net.size() + 1,): the gradient of the mean loss, then that loss.
  virtual void gradient(const Table& table, const Net& net, double* out, Watch& watch) const = 0;

  // out (outputs, rows). Unit u adds to row output_of[u] and linear term k to row
  // output_of[units + k], without b2. With output_of null, out is (rows,) and holds f(x).
  virtual void predict(const Table& table, const Net& net, const int32_t* output_of,
                       int32_t outputs, double* out, Watch& watch) const = 0;

  // out (columns, rows): df/dx, times y under the linear loss.
  virtual void input_gradients(const Table& table, const Net& net, float* out,
                               Watch& watch) const = 0;

  // out (net.size() + 1, net.size() + 1) = A'A / rows, for A = root_weight * [df/dtheta, residual].
  virtual void normal_equations(const Table& table, const Net& net, double* out,
                                Watch& watch) const = 0;

  // With C = root_weight * (a column for each of the candidates' units and linear terms), each row
  // of `out` is a row of C'A / rows, followed by that row of C'C / rows if `pairs` is set, and
  // otherwise by its diagonal entry alone.
  virtual void candidate_products(const Table& table, const Net& net, const Net& candidates,
                                  bool pairs, double* out, Watch& watch) const = 0;

  // Updates theta, m, v and the gradient in place. The table's columns are contiguous.
  virtual void train_bundles(const Table& table, const BundleJob& job, Watch& watch) const = 0;

  // out (rows,), without the rows' offsets, and with the rough tanh that training uses.
  virtual void bundle_scores(const Table& table, const Bundles& bundles, float* out,
                             Watch& watch) const = 0;
};

}  // namespace prada
