// Keeps a store on the device, and drives its kernels. Only tables go up, and only sums come down.
#include <map>

#include "cuda/session.cuh"

namespace prada::cuda {
namespace {

using Owned = std::shared_ptr<DeviceMemory>;

constexpr int64_t kPieceBytes = 4 << 20;  // that cross at once, through pinned memory

class CudaStore : public DeviceStore {
 public:
  CudaStore(Resources& resources, const Store& host, const std::vector<Codes>& codes, Watch& watch)
      : resources_(resources), store_(host) {
    store_.part = sent(host.part, host.count, watch);
    store_.y = sent(host.y, host.count, watch);
    store_.weight = sent(host.weight, host.count, watch);
    store_.offset = sent(host.offset, host.count, watch);
    for (const auto& [first, bytes] : codes) {
      codes_[first] = sent(static_cast<const char*>(first), bytes * host.count, watch);
    }
    make_scores(watch);
    send(store_.score, host.score, host.count, watch);
  }

  void reweigh(const Loss& loss, double* moments, Watch& watch) override {
    constexpr int kWidth = 2 * kMoments;
    Session session(resources_, watch);
    const int blocks = store_blocks(store_.count);
    double* partials = session.allocate<double>((blocks + 1) * kWidth);
    double* totals = partials + blocks * kWidth;
    launch_reweigh(store_, loss, partials, session.stream());
    launch_sum(partials, blocks, kWidth, kWidth, 1.0, totals, session.stream());
    session.download(moments, totals, kWidth);
    session.finish();
  }

  void sum_by_cell(SumJob job, int64_t* out, Watch& watch) override {
    Session session(resources_, watch);
    const int64_t plane = 2 * int64_t{job.grid.cells}, size = (job.parts + job.holds_out) * plane;
    int64_t* sums = session.allocate<int64_t>((job.parts + 1) * plane);
    job.grid = on_device(session, job.grid);
    zero(sums, size, session.stream());
    launch_sum_by_cell(store_, job, sums, session.stream());
    session.download(out, sums, size);
    std::fill(out + size, out + (job.parts + 1) * plane, 0);
    session.finish();
  }

  void add_table(const Grid& grid, const float* table, Watch& watch) override {
    Session session(resources_, watch);
    const Grid sent_grid = on_device(session, grid);
    const float* sent_table = session.upload(table, grid.cells);
    launch_add_table(store_, sent_grid, sent_table, session.stream());
    session.finish();
  }

  void scores(float* out, Watch& watch) override {
    constexpr int64_t kPiece = kPieceBytes / sizeof(float);
    Session session(resources_, watch);
    for (int64_t first = 0; first < store_.count; first += kPiece) {
      session.download(out + first, store_.score + first, std::min(kPiece, store_.count - first));
      session.finish();
    }
  }

  std::unique_ptr<DeviceStore> twin(Watch& watch) override {
    auto other = std::make_unique<CudaStore>(*this);
    other->make_scores(watch);
    Session session(resources_, watch);
    copy(other->store_.score, store_.score, store_.count, cudaMemcpyDeviceToDevice,
         session.stream());
    session.finish();
    return other;
  }

 private:
  template <class T>
  T* reserved(Owned& owner, int64_t count, Watch& watch) {
    const Session session(resources_, watch);  // for its device
    owner = Owned(new DeviceMemory, DeleteOn{resources_.device});
    return owner->reserve<T>(count);
  }

  void make_scores(Watch& watch) {
    store_.score = reserved<float>(changing_, 3 * store_.count, watch);
    store_.pull = store_.score + store_.count;
    store_.curvature = store_.pull + store_.count;
    Session session(resources_, watch);
    zero(store_.pull, 2 * store_.count, session.stream());
    session.finish();
  }

  template <class T>
  void send(T* to, const T* from, int64_t count, Watch& watch) {
    constexpr int64_t kPiece = kPieceBytes / sizeof(T);
    for (int64_t first = 0; first < count; first += kPiece) {
      watch.check();
      Session session(resources_, watch);
      const int64_t length = std::min(kPiece, count - first);
      const T* piece = session.upload(from + first, length);
      copy(to + first, piece, length, cudaMemcpyDeviceToDevice, session.stream());
      session.finish();
    }
  }

  template <class T>
  const T* sent(const T* from, int64_t count, Watch& watch) {
    if (!from) return nullptr;
    T* to = reserved<T>(fixed_.emplace_back(), count, watch);
    send(to, from, count, watch);
    return to;
  }

  Grid on_device(Session& session, Grid grid) const {
    for (int s = 0; s < grid.sides; ++s) {
      Side& side = grid.side[s];
      const auto found = codes_.find(side.codes);
      if (found == codes_.end()) throw std::invalid_argument("these codes are not in the store");
      side.codes = found->second;
      side.step = session.upload(side.step, int64_t{side.last} + 1);
    }
    return grid;
  }

  Resources& resources_;
  Store store_;
  std::map<const void*, const void*> codes_;  // from the host's to the device's
  std::vector<Owned> fixed_;                  // shared with any twin
  Owned changing_;
};

}  // namespace

std::unique_ptr<DeviceStore> keep_store(Resources& resources, const Store& store,
                                        const std::vector<Codes>& codes, Watch& watch) {
  return std::make_unique<CudaStore>(resources, store, codes, watch);
}

}  // namespace prada::cuda
