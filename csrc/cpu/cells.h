#pragma once

#include <vector>

#include "core/cells.h"
#include "core/watch.h"

namespace prada::cpu {

// A grid belongs to one thread at a time and takes its rows in order, so the bits never vary.
void add_to_cells(const Rows& rows, const CellJob& job, int threads, Watch& watch);

// What the parts of a grid's rows agree on. With s and w a part's sums in a cell and W the cell's
// weight, each pair of parts gives the sum over cells of 2 s s' / W. Those add up to an unbiased
// estimate of the signal's sum of squares, less a share of 1 / parts, if the parts' noise is
// independent. It may be shared within a part.
//
// `cells` has shape (sizes..., parts, 2), and neighbouring bins of axis a are first merged in
// runs of 2^shifts[a]. `out` has a line for each subset of the axes, by its bits, from summing
// over the others. A line holds the pairs' sums, then the variance of their total if the cells
// are independent and hold no signal, the summed estimates of the cells' noise, how many cells
// those are of, and how many hold any weight.
constexpr int kAgreementExtras = 4;
void agreement(const double* cells, const std::vector<int64_t>& sizes,
               const std::vector<int32_t>& shifts, int parts, double* out);

}  // namespace prada::cpu
