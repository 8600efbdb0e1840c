#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/backend.h"

namespace prada::cpu {

// The instruction sets that this build and this processor can run, fastest first.
std::vector<std::string> instruction_sets();

struct Kernels;
const Kernels& kernels_for(const std::string& instruction_set);

// Throws std::invalid_argument for a set that is not among them.
std::unique_ptr<Backend> make_backend(const std::string& instruction_set, int threads);

// Writes to out (units + linears, rows) each unit's tanh and each linear term's input, times the
// row's weight. It is for the host's own matrix products, and runs on the calling thread.
void weighted_outputs(const std::string& instruction_set, const Rows& rows, const Net& net,
                      float* out, Watch& watch);

}  // namespace prada::cpu
