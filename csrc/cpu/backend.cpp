#include "cpu/backend.h"

#include <stdexcept>

#include "cpu/bundles.h"
#include "cpu/pass.h"

namespace prada::cpu {
namespace {

Demand gradient_demand(const Net& net) {
  return {forward_cost(net) + net.size(), net.units + kGradientScratch, net.size() + 1};
}

class CpuBackend : public Backend {
 public:
  CpuBackend(const Kernels& kernels, int threads) : kernels_(kernels), threads_(threads) {}

  size_t room() const override { return 0; }

  std::unique_ptr<Table> load(const Rows& rows, bool) const override {
    return std::make_unique<Table>(rows);
  }

  void train(std::vector<Job>& jobs, Watch& watch) const override {
    // Small jobs run side by side; large ones take turns, with their batches split.
    std::vector<Job*> small;
    for (Job& job : jobs) {
      const int64_t batch = std::min(job.steps.batch, job.table->rows.count);
      const int shards = Pass::shards(gradient_demand(job.net), batch);
      if (shards >= 4 * int64_t(threads_) || shards >= 2 * int64_t(jobs.size())) {
        run_steps(job, std::min(shards, threads_), watch);
      } else {
        small.push_back(&job);
      }
    }
    if (small.empty()) return;
    Team team(std::min(threads_, int(small.size())), watch);
    team.run(small.size(), [&](int64_t job, int) { run_steps(*small[job], 1, watch); });
  }

  void gradient(const Table& table, const Net& net, double* out, Watch& watch) const override {
    const Rows& rows = table.rows;
    const Plan plan(net, rows.columns, kPitch);
    with_pass(plan, rows, gradient_demand(net), watch, [&](Pass& pass) {
      const double* sums = gradient_sums(pass, plan, {0, rows.count}, false);
      for (int32_t i = 0; i <= net.size(); ++i) out[i] = sums[i] / double(rows.count);
    });
  }

  void predict(const Table& table, const Net& net, const int32_t* output_of, int32_t outputs,
               double* out, Watch& watch) const override {
    const Rows& rows = table.rows;
    const Plan plan(net, rows.columns, kPitch);
    const double start = output_of ? 0.0 : double(net.theta[net.b2_at()]);
    const Demand demand{forward_cost(net) + outputs, 1 + 2 * int64_t(outputs), 0,
                        net.lookups.count};
    with_pass(plan, rows, demand, watch, [&](Pass& pass) {
      pass.for_each_chunk({0, rows.count}, [&](const Chunk& chunk, int64_t row, int real, int64_t) {
        double* sums = reinterpret_cast<double*>(chunk.scratch + kPitch);
        for (int64_t k = 0; k < outputs; ++k) std::fill_n(sums + k * kPitch, chunk.count, start);
        kernels_.predict(plan.program(), chunk, output_of, sums);
        for (int64_t k = 0; k < outputs; ++k) {
          std::copy_n(sums + k * kPitch, real, out + k * rows.count + row);
        }
      });
    });
  }

  void input_gradients(const Table& table, const Net& net, float* out,
                       Watch& watch) const override {
    const Rows& rows = table.rows;
    const Plan plan(net, rows.columns, kPitch);
    const auto& used = plan.used_columns();
    std::fill_n(out, rows.columns * rows.count, 0.0f);
    const Demand demand{forward_cost(net) + net.links, int64_t(used.size()), 0};
    with_pass(plan, rows, demand, watch, [&](Pass& pass) {
      pass.for_each_chunk({0, rows.count}, [&](const Chunk& chunk, int64_t row, int real, int64_t) {
        std::fill_n(chunk.scratch, used.size() * kPitch, 0.0f);
        kernels_.input_gradients(plan.program(), chunk);
        for (size_t k = 0; k < used.size(); ++k) {
          if (used[k].by_level) continue;  // a level has no derivative
          const float* from = chunk.scratch + k * kPitch;
          float* to = out + used[k].column * rows.count + row;
          for (int i = 0; i < real; ++i)
            to[i] = rows.loss.kind == Loss::kLinear ? from[i] * chunk.y[i] : from[i];
        }
      });
    });
  }

  void normal_equations(const Table& table, const Net& net, double* out,
                        Watch& watch) const override {
    const Rows& rows = table.rows;
    const Plan plan(net, rows.columns, kPitch);
    const int32_t size = net.size() + 1;
    const int64_t entries = int64_t(size) * size;
    with_pass(plan, rows, {forward_cost(net) + entries / 2, size, entries}, watch, [&](Pass& pass) {
      const double* lower = pass.sum({0, rows.count}, [&](const Chunk& chunk, double* sums) {
        kernels_.jacobian(plan.program(), chunk, chunk.scratch);
        kernels_.add_products(chunk.scratch, size, chunk.scratch, size, chunk.count, sums, size);
      });
      const double share = 1 / double(rows.count);
      for (int64_t i = 0; i < size; ++i) {
        for (int64_t j = 0; j <= i; ++j) {
          out[i * size + j] = out[j * size + i] = lower[i * size + j] * share;
        }
      }
    });
  }

  void candidate_products(const Table& table, const Net& net, const Net& candidates, bool pairs,
                          double* out, Watch& watch) const override {
    const Rows& rows = table.rows;
    const Plan fitted(net, rows.columns, kPitch),
        proposed(candidates, rows.columns, kPitch, &fitted);
    const int32_t size = net.size() + 1, terms = candidates.units + candidates.linears;
    const int32_t width = size + (pairs ? terms : 1);
    const int64_t entries = int64_t(terms) * width;
    const Demand demand{forward_cost(net) + forward_cost(candidates) + entries, size + terms,
                        entries};
    with_pass(proposed, rows, demand, watch, [&](Pass& pass) {
      const double* totals = pass.sum({0, rows.count}, [&](const Chunk& chunk, double* sums) {
        float *a = chunk.scratch, *c = a + int64_t(size) * kPitch;
        kernels_.jacobian(fitted.program(), chunk, a);
        kernels_.term_columns(proposed.program(), chunk, a + int64_t(net.b2_at()) * kPitch, c);
        kernels_.add_products(c, terms, a, pairs ? width : size, chunk.count, sums, width);
        for (int64_t k = 0; k < terms && !pairs; ++k) {
          const float* own = c + k * kPitch;
          kernels_.add_products(own, 1, own, 1, chunk.count, sums + k * width + size, 0);
        }
      });
      const double share = 1 / double(rows.count);
      for (int64_t i = 0; i < entries; ++i) out[i] = totals[i] * share;
    });
  }

  void train_bundles(const Table& table, const BundleJob& job, Watch& watch) const override {
    cpu::train_bundles(kernels_, table.rows, job, threads_, watch);
  }

  void bundle_scores(const Table& table, const Bundles& bundles, float* out,
                     Watch& watch) const override {
    cpu::bundle_scores(kernels_, table.rows, bundles, out, threads_, watch);
  }

 private:
  template <class Body>
  void with_pass(const Plan& plan, const Rows& rows, const Demand& demand, Watch& watch,
                 Body body) const {
    // Starting a thread costs about as much as one of the smallest shards.
    const int shards = Pass::shards(demand, rows.count);
    const bool worth_threads = demand.row_cost * rows.count >= 1 << 23;
    Team team(worth_threads ? std::min(threads_, shards) : 1, watch);
    Pass pass(kernels_, plan, rows, demand, team);
    body(pass);
  }

  const double* gradient_sums(Pass& pass, const Plan& plan, RowRange range, bool rough_tanh) const {
    return pass.sum(range, [&](const Chunk& chunk, double* sums) {
      kernels_.gradient(plan.program(), chunk, rough_tanh, sums);
    });
  }

  void run_steps(Job& job, int threads, Watch& watch) const {
    const Rows& rows = job.table->rows;
    const Net& net = job.net;
    const Steps& steps = job.steps;
    const Plan plan(net, rows.columns, kPitch);
    Team team(threads, watch);
    Pass pass(kernels_, plan, rows, gradient_demand(net), team);
    double loss = 0;
    for (int64_t step = steps.first; step < steps.first + steps.count; ++step) {
      const RowRange batch = batch_at(steps, step, rows.count);
      const double count = double(batch.end - batch.begin);
      const double* sums = gradient_sums(pass, plan, batch, steps.rough_tanh);
      kernels_.update(steps.rule, factors_at(steps, step), sums, 1 / count, job.penalty, job.m,
                      job.v, net.theta, net.size());
      loss += sums[net.size()];
    }
    job.loss = loss / rows_visited(steps, rows.count);
  }

  const Kernels& kernels_;
  int threads_;
};

std::vector<const Kernels*> runnable_kernels() {
  std::vector<const Kernels*> found;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f")) found.push_back(&kAvx512);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back(&kAvx2);
#elif defined(__aarch64__)
  found.push_back(&kNeon);
#endif
  found.push_back(&kPortable);
  return found;
}

}  // namespace

const Kernels& kernels_for(const std::string& instruction_set) {
  std::string choices;
  for (const Kernels* kernels : runnable_kernels()) {
    if (kernels->name == instruction_set) return *kernels;
    choices += std::string(choices.empty() ? "" : ", ") + kernels->name;
  }
  throw std::invalid_argument("this processor cannot run the instruction set '" + instruction_set +
                              "'; choose from " + choices);
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const Kernels* kernels : runnable_kernels()) names.push_back(kernels->name);
  return names;
}

std::unique_ptr<Backend> make_backend(const std::string& instruction_set, int threads) {
  if (threads < 1) throw std::invalid_argument("the thread count must be at least 1");
  return std::make_unique<CpuBackend>(kernels_for(instruction_set), threads);
}

void weighted_outputs(const std::string& instruction_set, const Rows& rows, const Net& net,
                      float* out, Watch& watch) {
  const Kernels& kernels = kernels_for(instruction_set);
  const Plan plan(net, rows.columns, kPitch);
  const int64_t outputs = net.units + net.linears;
  Team alone(1, watch);
  Pass pass(kernels, plan, rows, {forward_cost(net) + outputs, outputs, 0}, alone);
  pass.for_each_chunk({0, rows.count}, [&](const Chunk& chunk, int64_t row, int real, int64_t) {
    kernels.term_columns(plan.program(), chunk, chunk.weight, chunk.scratch);
    for (int64_t k = 0; k < outputs; ++k) {
      std::copy_n(chunk.scratch + k * kPitch, real, out + k * rows.count + row);
    }
  });
}

}  // namespace prada::cpu
