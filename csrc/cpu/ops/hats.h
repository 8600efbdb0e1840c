// The kernels that smooth a term's sums (cpu/smoothing.h). They run once for each cell or node.
#pragma once

#include "cpu/ops/vector.h"

namespace prada::cpu {
namespace {

// Adds the bins between two nodes to them, for kCount values of type T along each line. The sums
// stay in registers meanwhile. Returns how many floats that was.
template <class T, int kCount>
PRADA_INLINE int gather_interval(const Hat* hats, int bins, int64_t inner, const float* from,
                                 float* left, float* right) {
  constexpr int kFloats = sizeof(T) / sizeof(float);
  T to_left[kCount] = {}, to_right[kCount] = {}, value;
  for (int bin = 0; bin < bins; ++bin, from += inner) {
    const float share = hats[bin].share, rest = 1 - share;
    PRADA_UNROLL for (int k = 0; k < kCount; ++k) {
      __builtin_memcpy(&value, from + k * kFloats, sizeof(T));
      to_left[k] += rest * value, to_right[k] += share * value;
    }
  }
  const auto add = [&](float* to, T sum) {
    __builtin_memcpy(&value, to, sizeof(T));
    value += sum;
    __builtin_memcpy(to, &value, sizeof(T));
  };
  PRADA_UNROLL for (int k = 0; k < kCount; ++k) {
    add(left + k * kFloats, to_left[k]);
    add(right + k * kFloats, to_right[k]);
  }
  return kCount * kFloats;
}

// (outer, bins, inner) to (outer, nodes, inner).
void gather_hats(const Hats& hats, int64_t outer, int64_t inner, const float* from, float* to) {
  constexpr int kMostBins = 8;  // of long lines at a time: more streams defeat the prefetcher
  __builtin_memset(to, 0, outer * hats.nodes * inner * sizeof(float));
  for (int64_t o = 0; o < outer; ++o, to += hats.nodes * inner) {
    for (int32_t bin = 0, bins; bin < hats.bins; bin += bins, from += bins * inner) {
      const Hat* hat = hats.of_bin + bin;
      bins = inner > 16 * kLanes && hat->run > kMostBins ? kMostBins : hat->run;
      float *left = to + hat->left * inner, *right = to + hat->right * inner;
      for (int64_t i = 0; i < inner;) {
        const auto by = [&](auto value, auto count) {
          return gather_interval<decltype(value), count.value>(hat, bins, inner, from + i, left + i,
                                                               right + i);
        };
        const int64_t rest = inner - i;
        i += rest >= 4 * kLanes ? by(Vec{}, Count<4>{})
             : rest >= kLanes   ? by(Vec{}, Count<1>{})
             : rest >= 4        ? by(Quad{}, Count<1>{})
                                : by(0.0f, Count<1>{});
      }
    }
  }
}

// The transpose: it interpolates between the nodes.
void spread_hats(const Hats& hats, int64_t outer, int64_t inner, const float* from,
                 float* __restrict to) {
  for (int64_t o = 0; o < outer; ++o, from += hats.nodes * inner) {
    for (int32_t bin = 0; bin < hats.bins; ++bin, to += inner) {
      const Hat hat = hats.of_bin[bin];
      const float *left = from + hat.left * inner, *right = from + hat.right * inner;
      if (inner == 1) {
        *to = *left + hat.share * (*right - *left);
        continue;
      }
      for (int64_t i = 0; i < inner; ++i) to[i] = left[i] + hat.share * (right[i] - left[i]);
    }
  }
}

// Lanes kFrom, kFrom + 2 and so on, of a and then of b.
template <int kFrom, int... kLane>
PRADA_INLINE Vec every_other(Vec a, Vec b, std::integer_sequence<int, kLane...>) {
  return __builtin_shufflevector(a, b, 2 * kLane + kFrom...);
}

// Loads up to kLanes rows of kWidth floats, so that each vector holds one column.
template <int kWidth>
PRADA_INLINE void load_columns(const float* from, int64_t rows, Vec* columns) {
  constexpr std::make_integer_sequence<int, kLanes> lanes;
  PRADA_UNROLL for (int k = 0; k < kWidth; ++k) {
    const int64_t left = rows * kWidth - k * kLanes;
    columns[k] = left > 0 ? load_some(from + k * kLanes, left) : Vec{};
  }
  PRADA_UNROLL for (int round = 1; round < kWidth; round *= 2) {
    Vec parted[kWidth];
    PRADA_UNROLL for (int k = 0; k < kWidth / 2; ++k) {
      parted[k] = every_other<0>(columns[2 * k], columns[2 * k + 1], lanes);
      parted[kWidth / 2 + k] = every_other<1>(columns[2 * k], columns[2 * k + 1], lanes);
    }
    PRADA_UNROLL for (int k = 0; k < kWidth; ++k) columns[k] = parted[k];
  }
}

template <int kCount>
PRADA_INLINE void agreement_of(const float* sums, int64_t nodes, Agreement& found) {
  constexpr int64_t kBlock = 64 * kLanes;  // summed in float32
  constexpr float kTiny = 1e-12f;
  for (int64_t first = 0; first < nodes; first += kBlock) {
    Vec signal{}, mass{}, count{}, squares{}, products[kCount][kCount] = {};
    for (int64_t i = first; i < first + kBlock && i < nodes; i += kLanes) {
      Vec s[2 * kCount], *w = s + kCount, pull{}, weight{}, crossed{}, paired{}, noise{};
      load_columns<2 * kCount>(sums + i * 2 * kCount, nodes - i, s);
      for (int p = 0; p < kCount; ++p) {
        crossed += s[p] * pull, paired += w[p] * weight;
        pull += s[p], weight += w[p];
      }
      const Vec inverse = 1.0f / (weight + kTiny), mean = pull * inverse;
      const Vec share = 2.0f * paired * inverse * inverse;
      for (int p = 0; p < kCount; ++p) {
        s[p] -= w[p] * mean;
        const Vec scaled = s[p] * inverse;
        for (int q = 0; q <= p; ++q) products[p][q] += scaled * s[q];
        noise += scaled * s[p];
      }
      signal += 2.0f * crossed * inverse, mass += share * weight, count += share;
      squares += noise * noise / (share + 1e-6f);
    }
    found.signal += total(signal), found.mass += total(mass), found.count += total(count);
    found.squares += total(squares);
    for (int p = 0; p < kCount; ++p) {
      for (int q = 0; q <= p; ++q) found.products[p][q] += total(products[p][q]);
    }
  }
}

void agreement(const float* sums, int parts, int64_t nodes, Agreement& found) {
  if (parts == 2) agreement_of<2>(sums, nodes, found);
  if (parts == 4) agreement_of<4>(sums, nodes, found);
  if (parts == 8) agreement_of<8>(sums, nodes, found);
}

}  // namespace
}  // namespace prada::cpu
