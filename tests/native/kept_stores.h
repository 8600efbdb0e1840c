// The stores that an emulated GPU keeps, for RemoteStore in tests/support/remote.py.
#pragma once

#include <map>
#include <string>

#include "core/backend.h"
#include "message.h"

class KeptStores {
 public:
  void answer(const std::string& operation, const prada::Backend& backend, Message& request,
              Message& reply, prada::Watch& watch) {
    using namespace prada;
    const int64_t key = request.whole();
    if (operation == "kept_new") return keep(kept_[key], backend, request, reply, watch);
    const Kept& kept = kept_.at(key);
    if (operation == "kept_twin") {
      kept_[request.whole()] = {kept.arrays, kept.codes, kept.count, kept.store->twin(watch)};
    } else if (operation == "kept_scores") {
      kept.store->scores(reply.add<float>(kept.count), watch);
    } else if (operation == "kept_reweigh") {
      const Loss loss{Loss::Kind(request.whole()), float(request.real()), float(request.real())};
      kept.store->reweigh(loss, reply.add<double>(2 * kMoments), watch);
    } else if (operation == "kept_add") {
      const Grid grid = grid_of(kept, request);
      kept.store->add_table(grid, request.floats(), watch);
    } else if (operation == "kept_sums") {
      const SumJob job{grid_of(kept, request), request.index(), request.whole() == 1,
                       float(request.real()), float(request.real())};
      kept.store->sum_by_cell(job, reply.add<int64_t>(2 * (job.parts + 1) * job.grid.cells), watch);
    }
  }

 private:
  struct Kept {
    std::shared_ptr<Message> arrays;
    std::vector<prada::Codes> codes;
    int64_t count;
    std::unique_ptr<prada::DeviceStore> store;
  };

  static void keep(Kept& kept, const prada::Backend& backend, Message& request, Message& reply,
                   prada::Watch& watch) {
    kept.count = request.whole();
    const prada::Store store{as<uint8_t>(request.next()),
                             request.floats(),
                             request.floats(),
                             request.floats(),
                             request.floats(),
                             nullptr,
                             nullptr,
                             kept.count};
    while (!request.finished()) kept.codes.push_back({as<char>(request.next()), request.index()});
    kept.store = backend.keep(store, kept.codes, watch);
    *reply.add<int64_t>(1) = bool(kept.store);
    kept.arrays = std::make_shared<Message>(std::move(request));
  }

  static prada::Grid grid_of(const Kept& kept, Message& request) {
    prada::Grid grid{{}, request.index(), request.index()};
    for (int s = 0; s < grid.sides; ++s) {
      const auto [first, bytes] = kept.codes.at(request.whole());
      grid.side[s] = {first, bytes, uint32_t(request.whole()), as<int32_t>(request.next())};
    }
    return grid;
  }

  std::map<int64_t, Kept> kept_;
};
