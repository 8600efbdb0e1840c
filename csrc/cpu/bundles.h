// Trains and scores bundles on rows whose columns are contiguous.
#pragma once

#include "core/bundles.h"
#include "core/watch.h"
#include "cpu/kernels.h"

namespace prada::cpu {

void train_bundles(const Kernels& kernels, const Rows& rows, const BundleJob& job, int threads,
                   Watch& watch);

void bundle_scores(const Kernels& kernels, const Rows& rows, const Bundles& bundles, float* out,
                   int threads, Watch& watch);

}  // namespace prada::cpu
