// Serves a back end over stdin and stdout, for tests/support/remote.py.
#include <map>
#include <string>
#include <utility>

#include "message.h"

#ifdef EMULATED_CUDA
#include "kept_stores.h"
#include "tensor_calls.h"
#else
#include "cpu/backend.h"
#include "store_calls.h"
#endif

namespace {
using namespace prada;
class Server {
 public:
  explicit Server(std::unique_ptr<Backend> backend) : backend_(std::move(backend)) {}

  void answer(Message& request, Message& reply) {
    const Bytes& name = request.next();
    const std::string operation(name.begin(), name.end());
#ifdef EMULATED_CUDA
    if (operation.rfind("tensor_", 0) == 0) return answer_tensor_call(operation, request, reply);
    if (operation.rfind("kept_", 0) == 0) {
      return stores_.answer(operation, *backend_, request, reply, watch_);
    }
    if (operation == "status") return void(*reply.add<int64_t>(1) = cuda::status().kind);
    if (operation == "reuse_pageable") return reuse_pageable(reply);
    if (operation == "current_device") return void(cudaGetDevice(reply.add<int>(1)));
    if (operation == "counts") {
      return void(*reply.add<emulator::Counts>(1) = std::exchange(emulator::counts, {}));
    }
#else
    if (operation == "store") return answer_store_call(request, reply, watch_);
#endif
    if (operation == "room") return void(*reply.add<int64_t>(1) = backend_->room());
    if (operation == "release") return void(tables_.erase(request.whole()));
    if (operation == "load") return load(request);
    if (operation == "train") return train(request, reply);
    const Table& table = *tables_.at(request.whole()).table;
    const Rows& rows = table.rows;
    if (operation == "train_bundles") return train_bundles(table, request, reply);
    if (operation == "bundle_scores") {
      return backend_->bundle_scores(table, request.bundles(), reply.add<float>(rows.count),
                                     watch_);
    }
    const Net net = request.net();
    if (operation == "gradient") {
      backend_->gradient(table, net, reply.add<double>(net.size() + 1), watch_);
    } else if (operation == "predict") {
      const int32_t* output_of = as<int32_t>(request.next());
      const auto outputs = int32_t(request.whole());
      double* out = reply.add<double>(outputs * rows.count);
      backend_->predict(table, net, output_of, outputs, out, watch_);
    } else if (operation == "input_gradients") {
      backend_->input_gradients(table, net, reply.add<float>(rows.columns * rows.count), watch_);
    } else if (operation == "normal_equations") {
      const int64_t size = net.size() + 1;
      backend_->normal_equations(table, net, reply.add<double>(size * size), watch_);
    } else if (operation == "candidate_products") {
      const Net candidates = request.net();
      const bool pairs = request.whole();
      const int64_t terms = candidates.units + candidates.linears;
      double* out = reply.add<double>(terms * (net.size() + 1 + (pairs ? terms : 1)));
      backend_->candidate_products(table, net, candidates, pairs, out, watch_);
    }
  }

 private:
  struct Loaded {
    Message arrays;
    std::unique_ptr<Table> table;
  };

  void load(Message& request) {
    Loaded& loaded = tables_[request.whole()];
    const Rows rows{as<float>(request.next()),
                    as<float>(request.next()),
                    as<float>(request.next()),
                    request.whole(),
                    request.whole(),
                    request.whole(),
                    request.whole(),
                    {Loss::Kind(request.whole()), float(request.real()), float(request.real())},
                    as<float>(request.next())};
    loaded.table = backend_->load(rows, request.whole());
    loaded.arrays = std::move(request);
  }

  void train(Message& request, Message& reply) {
    std::vector<Job> jobs;
    while (!request.finished()) {
      jobs.push_back({tables_.at(request.whole()).table.get(), request.net(),
                      as<float>(request.next()), as<float>(request.next()),
                      as<float>(request.next()), request.steps(), 0.0});
    }
    backend_->train(jobs, watch_);
    for (const Job& job : jobs) {
      for (const float* state : {job.net.theta, job.m, job.v})
        reply.add_copy(state, job.net.size());
      *reply.add<double>(1) = job.loss;
    }
  }

  void train_bundles(const Table& table, Message& request, Message& reply) {
    const BundleJob job{request.bundles(), request.floats(), request.floats(),
                        request.floats(),  request.floats(), request.floats(),
                        request.floats(),  request.floats(), request.steps()};
    backend_->train_bundles(table, job, watch_);
    for (const float* state : {job.bundles.theta, job.m, job.v, job.gradient})
      reply.add_copy(state, job.bundles.lines * kBundleUnits);
  }

  std::unique_ptr<Backend> backend_;
  std::map<int64_t, Loaded> tables_;
#ifdef EMULATED_CUDA
  KeptStores stores_;
#endif
  Watch watch_{[] { return false; }};
};

}  // namespace

// The argument is an instruction set, or under emulated CUDA the budget for resident rows.
int main(int, char** arguments) {
#ifdef EMULATED_CUDA
  const char* rank = std::getenv("EMULATOR_RANK");
  Server server(cuda::make_backend(std::stoull(arguments[1]), rank ? std::atoi(rank) : -1));
#else
  Server server(cpu::make_backend(arguments[1], 3));
#endif
  try {
    while (true) {
      Message request = Message::read(), reply;
      server.answer(request, reply);
      reply.write();
    }
  } catch (const DeviceError& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  } catch (const EndOfInput&) {
    return 0;
  }
}
