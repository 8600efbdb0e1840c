// For support/peak.py: nothing but independent multiply-adds, at the widest vectors allowed.
#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif
using Vec = float __attribute__((vector_size(kBytes)));
constexpr int kChains = 12;

// Returns the flops done. `factor` comes from outside, so that nothing can be folded.
extern "C" double multiply_adds(long rounds, float factor, float* sink) {
  Vec sums[kChains];
  for (int i = 0; i < kChains; ++i) sums[i] = Vec{} + float(i);
  const Vec by = Vec{} + factor;
  for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (int i = 0; i < kChains; ++i) sums[i] = sums[i] * by + by;
  }
  for (int i = 0; i < kChains; ++i) {
    for (int lane = 0; lane < kBytes / 4; ++lane) *sink += sums[i][lane];
  }
  return 2.0 * double(rounds) * kChains * (kBytes / 4);
}
