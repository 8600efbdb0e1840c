#include "cpu/smoothing.h"

#include <algorithm>
#include <cmath>

#include "cpu/chunks.h"
#include "cpu/denormals.h"

namespace prada::cpu {
namespace {

constexpr double kDoubt = 1;     // standard errors that are taken off a grid's signal
constexpr double kClearZ = 2.5;  // from which a grid counts as having had an effect
constexpr float kTails = 4;      // one more than the degrees of freedom of a node's prior
// Steps of conjugate gradients: so few cells are solved closely, and more are left to finer grids.
constexpr int kCheapCells = 4096, kCloseSteps = 8, kRoughSteps = 2;

// The hats of one side. They are empty if every bin is a node.
struct SideHats {
  std::vector<Hat> of_bin;
  int32_t bins, nodes;
};

void count_runs(std::vector<Hat>& hats) {
  for (size_t bin = hats.size() - 1; bin > 0; --bin) {
    if (hats[bin - 1].left == hats[bin].left) hats[bin - 1].run = hats[bin].run + 1;
  }
}

SideHats hats_along(const SmoothedSide& side, int32_t intervals) {
  // Two nodes on a circle could not place a peak.
  intervals = std::min(intervals * (side.is_cycle ? 2 : 1), side.most);
  const int32_t knots = intervals + !side.is_cycle;
  if (knots >= side.ordered) return {{}, side.bins, side.bins};
  SideHats hats{{}, side.bins, knots + side.bins - side.ordered};
  for (int32_t bin = 0; bin < side.ordered; ++bin) {
    const double place = double(bin) * intervals / (side.ordered - !side.is_cycle);
    const int32_t left = std::min(int32_t(place), intervals - 1);
    hats.of_bin.push_back({left, (left + 1) % knots, float(place - left)});
  }
  for (int32_t node = knots; node < hats.nodes; ++node) hats.of_bin.push_back({node, node, 0});
  count_runs(hats.of_bin);
  return hats;
}

// Moves arrays between the cells and the nodes of one grid. Each cell may hold `width` values.
class NodeGrid {
 public:
  NodeGrid(const Kernels& kernels, std::vector<SideHats> sides, float* scratch)
      : kernels_(kernels), sides_(std::move(sides)), scratch_(scratch) {
    for (const SideHats& side : sides_) {
      cells *= side.bins, nodes *= side.nodes, smoothed += !side.of_bin.empty();
    }
  }

  void gather(const float* from, float* to, int width = 1) const {
    int64_t outer = 1, inner = cells * width;
    int left = smoothed;
    if (!left) std::copy_n(from, inner, to);
    for (const SideHats& side : sides_) {
      inner /= side.bins;
      if (!side.of_bin.empty()) {
        float* next = --left ? scratch_ + left % 2 * cells * width : to;
        kernels_.gather_hats({side.of_bin.data(), side.bins, side.nodes}, outer, inner, from, next);
        from = next;
      }
      outer *= side.nodes;
    }
  }

  void spread(const float* from, float* to) const {
    int64_t outer = nodes, inner = 1;
    int left = smoothed;
    if (!left) std::copy_n(from, cells, to);
    for (auto side = sides_.rbegin(); side != sides_.rend(); ++side) {
      outer /= side->nodes;
      if (!side->of_bin.empty()) {
        float* next = --left ? scratch_ + left % 2 * cells : to;
        const Hats hats{side->of_bin.data(), side->bins, side->nodes};
        kernels_.spread_hats(hats, outer, inner, from, next);
        from = next;
      }
      inner *= side->bins;
    }
  }

  int64_t cells = 1, nodes = 1;
  int smoothed = 0;  // sides

 private:
  const Kernels& kernels_;
  std::vector<SideHats> sides_;
  float* scratch_;  // (2, cells, width)
};

// What the agreement on one grid says.
struct Evidence {
  double signal;  // less the doubt
  double noise;   // of a node's pull, over its weight
  double z;
};

// Under no effect, 1 + signal / noise is about F-distributed. Its first degrees of freedom are
// fewer than the nodes if a few of those have most of the noise, or if they move together. The
// latter shows as correlation between the parts' deviations, beyond that of adding up to zero.
Evidence evidence_of(const Agreement& found, int parts, double least_noise) {
  double noise = 1e-300, tangle = 0;
  for (int p = 0; p < parts; ++p) noise += found.products[p][p];
  int present = 0;
  for (int p = 0; p < parts; ++p) {
    if (found.products[p][p] <= 1e-6 * noise) continue;
    ++present;
    for (int q = 0; q <= p; ++q) {
      const double both = found.products[p][p] * found.products[q][q];
      if (found.products[q][q] > 1e-6 * noise) {
        tangle += (q < p ? 2 : 1) * found.products[p][q] * found.products[p][q] / both;
      }
    }
  }
  const double others = std::max(present - 1, 1);
  double freedom = noise * noise * (1 + 2 / others) / (found.squares + 1e-300);
  if (present > 2) {
    const double excess = (tangle / (present * present) - 1 / others) / (1 - 1 / others);
    freedom = std::min(freedom, 1 / std::max(excess, 1e-12));
  }
  freedom = std::clamp(freedom, 1.0, std::max(found.count, 1.0));
  noise = std::max(noise, least_noise * found.count);
  // Paulson's normal approximation.
  const double root = std::cbrt(std::max(1 + found.signal / noise, 0.0));
  const double above = 2 / (9 * freedom), below = above / others;
  const double z = ((1 - below) * root - (1 - above)) / std::sqrt(above + below * root * root);
  return {found.signal - kDoubt * noise * std::sqrt(2 / freedom), noise / found.count, z};
}

double dot(const float* a, const float* b, int64_t count) {
  constexpr int kWays = 8;  // independent sums, which the compiler keeps in vectors
  double sums[kWays] = {}, total = 0;
  int64_t i = 0;
  for (; i + kWays <= count; i += kWays) {
    for (int k = 0; k < kWays; ++k) sums[k] += a[i + k] * b[i + k];
  }
  for (; i < count; ++i) total += a[i] * b[i];
  for (const double sum : sums) total += sum;
  return total;
}

// A cell holds each part's pull and then each part's weight, so that one vector moves them all.
template <int kCount>
class Smoother {
  static constexpr int kWidth = 2 * kCount;

 public:
  Smoother(const Kernels& kernels, const SmoothingJob& job, int64_t cells)
      : kernels_(kernels),
        job_(job),
        cells_(cells),
        ridges_(cells),
        by_cell_(kWidth * cells),
        by_node_(kWidth * cells),
        scratch_(2 * kWidth * cells),
        work_(5 * cells) {}

  Smoothed run() {
    Smoothed result{read_sums(), 0, -1e3, 0, 0};
    for (size_t side = 0; side < job_.sides.size(); ++side) {
      if (job_.sides[side].is_averaged) take_off_means(side);
    }
    std::fill_n(job_.table, cells_, 0.0f);
    int64_t coarser = 0;
    for (int32_t intervals = 2; intervals < 1 << 25; intervals *= 2) {
      std::vector<SideHats> sides;
      for (const SmoothedSide& side : job_.sides) sides.push_back(hats_along(side, intervals));
      const NodeGrid grid(kernels_, std::move(sides), scratch_.data());
      if (grid.nodes == coarser) break;
      coarser = grid.nodes;
      if (fit(grid, result) > kClearZ) result.finest = intervals;
    }
    return result;
  }

 private:
  // Returns the mean, which every part's pulls lose.
  double read_sums() {
    const float pull_unit = float(1 / job_.pull_scale), unit = float(1 / job_.curvature_scale);
    double pulls[kCount] = {}, weights[kCount] = {}, all_pulls = 0, all_weights = 1e-300;
    for (int64_t i = 0; i < cells_; ++i) {
      float* cell = by_cell_.data() + i * kWidth;
      const float present = job_.present ? job_.present[i] : 0;
      float pull = 0, weight = 0;
      for (int p = 0; p < kCount; ++p) {
        const int64_t* sums = job_.sums + 2 * (p * cells_ + i);
        cell[p] = float(sums[0]), cell[kCount + p] = float(sums[1]);
      }
      for (int p = 0; p < kCount; ++p) {
        cell[kCount + p] *= unit;
        cell[p] = cell[p] * pull_unit + cell[kCount + p] * present;
        pulls[p] += cell[p], weights[p] += cell[kCount + p];
      }
      for (int p = 0; p < kCount; ++p) pull += cell[p], weight += cell[kCount + p];
      job_.pull[i] = pull, job_.weight[i] = weight;
    }
    float means[kCount];
    for (int p = 0; p < kCount; ++p) {
      means[p] = weights[p] > 0 ? float(pulls[p] / weights[p]) : 0;
      all_pulls += pulls[p], all_weights += weights[p];
    }
    for (int64_t i = 0; i < cells_; ++i) take_off(i, [&](int p) { return means[p]; });
    return all_pulls / all_weights;
  }

  // Lowers a cell's pulls as if `effect(part)` had been added to its rows' scores.
  template <class Effect>
  void take_off(int64_t place, Effect effect) {
    float *cell = by_cell_.data() + place * kWidth, changes[kCount];
    for (int p = 0; p < kCount; ++p) changes[p] = cell[kCount + p] * effect(p);
    for (int p = 0; p < kCount; ++p) cell[p] -= changes[p];
  }

  void take_off_means(size_t averaged) {
    const int32_t bins = job_.sides[averaged].bins;
    int64_t inner = 1;
    for (size_t side = averaged + 1; side < job_.sides.size(); ++side) {
      inner *= job_.sides[side].bins;
    }
    std::vector<Hat> to_one(bins, {0, 0, 0});
    count_runs(to_one);
    float* means = by_node_.data();
    for (int64_t first = 0; first < cells_; first += bins * inner) {
      const float* from = by_cell_.data() + first * kWidth;
      kernels_.gather_hats({to_one.data(), bins, 1}, 1, inner * kWidth, from, means);
      for (float* mean = means; mean < means + inner * kWidth; mean += kWidth) {
        for (int p = 0; p < kCount; ++p) mean[p] /= mean[kCount + p] + 1e-12f;
      }
      for (int64_t line = first; line < first + bins * inner; line += inner) {
        for (int64_t i = 0; i < inner; ++i) {
          take_off(line + i, [&](int p) { return means[i * kWidth + p]; });
        }
      }
    }
  }

  // Adds what one grid holds to the table, and returns its z.
  double fit(const NodeGrid& grid, Smoothed& result) {
    const int64_t nodes = grid.nodes;
    if (grid.smoothed) grid.gather(by_cell_.data(), by_node_.data(), kWidth);
    const float* by_node = (grid.smoothed ? by_node_ : by_cell_).data();
    Agreement found{};
    kernels_.agreement(by_node, kCount, nodes, found);
    if (!(found.count > 1e-3)) return 0;
    // The mean square of a hat is 2/3 of its mean, so a node's pull has that share of the noise.
    const double overlap = std::pow(1.5, grid.smoothed);
    const Evidence evidence = evidence_of(found, kCount, job_.dispersion / overlap);
    // An effect that shows on several grids is surer than on any one of them.
    summed_z_ += evidence.z;
    result.z = std::max({result.z, evidence.z, summed_z_ / std::sqrt(++grids_)});
    if (!(evidence.signal > 0)) return evidence.z;

    // A node's mean shows about half of its hat's variance, for each side that has hats.
    const double variance = std::ldexp(evidence.signal / found.mass, grid.smoothed);
    const float ridge = float(std::min(evidence.noise * overlap / variance, 1e30));
    float *pull = work_.data() + 3 * cells_, *weight = pull + cells_;
    for (int64_t i = 0; i < nodes; ++i) {
      float pulls = 0, weights = 0;
      for (int p = 0; p < kCount; ++p) {
        pulls += by_node[i * kWidth + p], weights += by_node[i * kWidth + kCount + p];
      }
      pull[i] = pulls, weight[i] = weights;
    }
    const float ratio = float(evidence.signal / found.mass / evidence.noise);
    set_ridges(pull, weight, nodes, ridge, ratio, float(evidence.noise));
    const float* step = solved(grid, pull, weight);
    for (int64_t i = 0; i < cells_; ++i) job_.table[i] += step[i];
    for (int64_t i = 0; i < cells_ && grid.smoothed; ++i) take_off(i, [&](int) { return step[i]; });
    const double noise = evidence.noise * found.count, pairs = 1 - 1.0 / kCount;
    const double reliability = evidence.signal / (evidence.signal + noise);
    result.gain += evidence.signal / pairs * reliability;
    result.freedom += noise / pairs * reliability;
    return evidence.z;
  }

  // The prior is Student's: a node whose mean lies far out, as at a step, is shrunk less. These are
  // steps of expectation-maximisation for each node's own variance, over the common one.
  // `ratio` is that of the common variance to the noise.
  void set_ridges(const float* pull, const float* weight, int64_t nodes, float ridge, float ratio,
                  float noise) {
    float* ridges = ridges_.data();
    for (int64_t i = 0; i < nodes; ++i) {
      const float information = weight[i] * ratio, squared = pull[i] * pull[i] * (ratio / noise);
      float own = 1;
      for (int step = 0; step < 3; ++step) {
        const float left = own / (1 + own * information);  // the node's posterior variance
        own = (kTails - 1 + left + left * left * squared) / kTails;
      }
      ridges[i] = ridge / own;
    }
  }

  // Solves (H'WH + ridge) c = pull for the hats H, by conjugate gradients with the nodes' weights
  // as the preconditioner. Returns Hc. `pull` and `weight` are used up.
  const float* solved(const NodeGrid& grid, float* pull, float* weight) {
    const float* ridge = ridges_.data();
    const int64_t nodes = grid.nodes;
    float *step = work_.data(), *by_cell = step + cells_, *direction = by_cell + cells_;
    float *product = by_node_.data(), *weighted = product + cells_;  // those sums are spent
    for (int64_t i = 0; i < nodes; ++i) weight[i] = 1 / (weight[i] + ridge[i] + 1e-12f);
    for (int64_t i = 0; i < nodes; ++i) direction[i] = pull[i] * weight[i];
    if (!grid.smoothed) return direction;
    std::fill_n(step, cells_, 0.0f);
    double size = dot(pull, direction, nodes);
    const double enough = 1e-8 * size;
    for (int left = cells_ > kCheapCells ? kRoughSteps : kCloseSteps; left-- && size > enough;) {
      grid.spread(direction, by_cell);
      for (int64_t i = 0; i < cells_; ++i) weighted[i] = job_.weight[i] * by_cell[i];
      for (int64_t i = 0; i < nodes; ++i) product[i] = ridge[i] * direction[i];
      const double curvature = dot(weighted, by_cell, cells_) + dot(product, direction, nodes);
      if (!(curvature > 0)) break;
      const float length = float(size / curvature);
      for (int64_t i = 0; i < cells_; ++i) step[i] += length * by_cell[i];
      if (!left) break;
      grid.gather(weighted, product);
      for (int64_t i = 0; i < nodes; ++i)
        pull[i] -= length * (product[i] + ridge[i] * direction[i]);
      for (int64_t i = 0; i < nodes; ++i) product[i] = pull[i] * weight[i];
      const double next = dot(pull, product, nodes);
      const float kept = float(next / size);
      for (int64_t i = 0; i < nodes; ++i) direction[i] = product[i] + kept * direction[i];
      size = next;
    }
    return step;
  }

  const Kernels& kernels_;
  const SmoothingJob& job_;
  const int64_t cells_;
  double summed_z_ = 0;
  int grids_ = 0;
  Buffer<float> ridges_, by_cell_, by_node_, scratch_, work_;
};

}  // namespace

Smoothed smooth(const Kernels& kernels, const SmoothingJob& job) {
  const FlushDenormals flush;
  int64_t cells = 1;
  for (const SmoothedSide& side : job.sides) cells *= side.bins;
  if (job.parts == 2) return Smoother<2>(kernels, job, cells).run();
  if (job.parts == 4) return Smoother<4>(kernels, job, cells).run();
  return Smoother<8>(kernels, job, cells).run();
}

}  // namespace prada::cpu
