#include "cuda/backend.h"
#include "cuda/session.cuh"

namespace prada::cuda {
namespace {

class CudaBackend : public Backend {
 public:
  CudaBackend(int device, size_t budget)
      : resources_(new Resources(device, budget), DeleteOn{device}) {}

  size_t room() const override {
    const OnDevice on_device(resources_->device);
    return resources_->feeder.room();
  }

  std::unique_ptr<Table> load(const Rows& rows, bool keep) const override {
    if (!keep) return std::make_unique<DeviceTable>(rows);
    Watch never([] { return false; });
    Session session(*resources_, never);
    session.stream();
    return session.feeder().load(rows);
  }

  std::unique_ptr<DeviceStore> keep(const Store& store, const std::vector<Codes>& codes,
                                    Watch& watch) const override {
    size_t row_bytes = 1 + sizeof(float) * (4 + !!store.weight + !!store.offset);
    for (const Codes& feature : codes) row_bytes += feature.bytes;
    if (!store.count || row_bytes * store.count > room()) return nullptr;
    return keep_store(*resources_, store, codes, watch);
  }

  void train(std::vector<Job>& jobs, Watch& watch) const override {
    Session session(*resources_, watch);
    cuda::train(session, jobs);
  }

  void gradient(const Table& table, const Net& net, double* out, Watch& watch) const override {
    Session session(*resources_, watch);
    cuda::gradient(session, table, net, out);
  }

  void predict(const Table& table, const Net& net, const int32_t* output_of, int32_t outputs,
               double* out, Watch& watch) const override {
    Session session(*resources_, watch);
    const Net on_device = session.upload(net);
    const Plan plan(net, table.rows.columns, kPitch);
    const int32_t* run_end = session.upload(plan.program().run_end, net.units);
    if (output_of) output_of = session.upload(output_of, net.units + net.linears);
    map_rows(session, table, forward_cost(net), outputs, out,
             [&](const Rows& slab, double* values) {
               launch_predict(on_device, run_end, slab, output_of, values, session.stream());
             });
  }

  void input_gradients(const Table& table, const Net& net, float* out,
                       Watch& watch) const override {
    Session session(*resources_, watch);
    const Net on_device = session.upload(net);
    map_rows(session, table, forward_cost(net), table.rows.columns, out,
             [&](const Rows& slab, float* values) {
               launch_input_gradients(on_device, slab, values, session.stream());
             });
  }

  void normal_equations(const Table& table, const Net& net, double* out,
                        Watch& watch) const override {
    Session session(*resources_, watch);
    cuda::normal_equations(session, table, net, out);
  }

  void candidate_products(const Table& table, const Net& net, const Net& candidates, bool pairs,
                          double* out, Watch& watch) const override {
    Session session(*resources_, watch);
    cuda::candidate_products(session, table, net, candidates, pairs, out);
  }

  void train_bundles(const Table& table, const BundleJob& job, Watch& watch) const override {
    Session session(*resources_, watch);
    cuda::train_bundles(session, table, job);
  }

  void bundle_scores(const Table& table, const Bundles& bundles, float* out,
                     Watch& watch) const override {
    Session session(*resources_, watch);
    const Bundles on_device = session.upload(bundles);
    const int64_t row_cost = 1 + kBundleCost * bundles.count;
    map_rows(session, table, row_cost, 1, out, [&](const Rows& slab, float* values) {
      launch_bundle_scores(on_device, slab, 1, values, session.stream());
    });
  }

 private:
  // Fills out (outputs, rows) slab by slab. `compute` gets a zeroed (outputs, slab's rows) array.
  template <class T, class Compute>
  static void map_rows(Session& session, const Table& table, int64_t row_cost, int64_t outputs,
                       T* out, Compute compute) {
    const int64_t rows = table.rows.count, most = std::min(rows, 1 + (1 << 23) / (outputs + 1));
    int64_t waiting = 0;
    T* values = session.allocate<T>(outputs * most);
    session.for_each_slab(table, {0, rows}, row_cost, most, [&](const Rows& slab, int64_t row) {
      zero(values, outputs * slab.count, session.stream());
      compute(slab, values);
      for (int64_t k = 0; k < outputs; ++k) {
        session.download(out + k * rows + row, values + k * slab.count, slab.count);
      }
      // The pinned copies wait here, so there must not be too many.
      if ((waiting += slab.count) < most) return;
      session.finish();
      waiting = 0;
    });
    if (waiting) session.finish();
  }

  std::unique_ptr<Resources, DeleteOn> resources_;
};

int current_device() {
  int device;
  check(cudaGetDevice(&device), "finding the device");
  return device;
}

}  // namespace

Status status() {
  int count = 0;
  const cudaError_t error = cudaGetDeviceCount(&count);
  if (error == cudaErrorInsufficientDriver || error == cudaErrorStubLibrary) {
    int driver = 0;
    if (cudaDriverGetVersion(&driver) != cudaSuccess || !driver) {
      return {Status::kNoDriver, "no NVIDIA driver is installed"};
    }
    return {Status::kOldDriver, "the NVIDIA driver supports CUDA " + std::to_string(driver / 1000) +
                                    "." + std::to_string(driver % 1000 / 10) +
                                    ", but prada_fast was built with CUDA " +
                                    std::to_string(CUDART_VERSION / 1000) +
                                    "; update the driver, or build with an older nvcc"};
  }
  if (error == cudaErrorNoDevice || (error == cudaSuccess && count == 0)) {
    return {Status::kNoDevice, "the driver sees no device; check CUDA_VISIBLE_DEVICES"};
  }
  try {
    check(error, "looking for devices");
    cudaDeviceProp properties;
    check(cudaGetDeviceProperties(&properties, current_device()), "reading the device's name");
    return {Status::kReady, properties.name};
  } catch (const DeviceError& failure) {
    return {Status::kFailed, failure.what()};
  }
}

std::unique_ptr<Backend> make_backend(size_t budget, int rank) {
  int count = 1;
  if (rank >= 0) check(cudaGetDeviceCount(&count), "looking for devices");
  const int device = rank < 0 ? current_device() : rank % count;
  const OnDevice on_device(device);  // streams and events belong to the device that was current
  return std::make_unique<CudaBackend>(device, budget);
}

}  // namespace prada::cuda
