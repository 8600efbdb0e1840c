// The kernels that smooth a term's sums (cpu/smoothing.h). They run once for each cell or node.
#pragma once

#include "cpu/ops/vector.h"

namespace prada::cpu {
namespace {

// (outer, bins, inner) to (outer, nodes, inner).
void gather_hats(const Hats& hats, int64_t outer, int64_t inner, const float* from, float* to) {
  __builtin_memset(to, 0, outer * hats.nodes * inner * sizeof(float));
  for (int64_t o = 0; o < outer; ++o, to += hats.nodes * inner) {
    for (int32_t bin = 0; bin < hats.bins; ++bin, from += inner) {
      const Hat hat = hats.of_bin[bin];
      float *left = to + hat.left * inner, *right = to + hat.right * inner;
      if (inner == 1) {
        *left += (1 - hat.share) * *from, *right += hat.share * *from;
        continue;
      }
      for (int64_t i = 0; i < inner; ++i) left[i] += (1 - hat.share) * from[i];
      for (int64_t i = 0; i < inner && hat.share != 0; ++i) right[i] += hat.share * from[i];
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

PRADA_INLINE Vec load_some(const float* from, int64_t count) {
  Vec value{};
  if (count >= kLanes) {
    __builtin_memcpy(&value, from, sizeof(Vec));
  } else {
    for (int i = 0; i < count; ++i) value[i] = from[i];
  }
  return value;
}

template <int kCount>
PRADA_INLINE void agreement_of(const float* pulls, const float* weights, int64_t nodes,
                               Agreement& found) {
  constexpr int64_t kBlock = 64 * kLanes;  // summed in float32
  constexpr float kTiny = 1e-12f;
  for (int64_t first = 0; first < nodes; first += kBlock) {
    Vec signal{}, mass{}, count{}, squares{}, products[kCount][kCount] = {};
    for (int64_t i = first; i < first + kBlock && i < nodes; i += kLanes) {
      Vec s[kCount], w[kCount], pull{}, weight{}, crossed{}, paired{}, noise{};
      for (int p = 0; p < kCount; ++p) {
        s[p] = load_some(pulls + p * nodes + i, nodes - i);
        w[p] = load_some(weights + p * nodes + i, nodes - i);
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

void agreement(const float* pulls, const float* weights, int parts, int64_t nodes,
               Agreement& found) {
  if (parts == 2) agreement_of<2>(pulls, weights, nodes, found);
  if (parts == 4) agreement_of<4>(pulls, weights, nodes, found);
  if (parts == 8) agreement_of<8>(pulls, weights, nodes, found);
}

}  // namespace
}  // namespace prada::cpu
