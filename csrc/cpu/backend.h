#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/backend.h"

namespace prada::cpu {

// The instruction sets that this build and this processor can run, fastest first.
std::vector<std::string> instruction_sets();

// Throws std::invalid_argument for a set that is not among them.
std::unique_ptr<Backend> make_backend(const std::string& instruction_set, int threads);

}  // namespace prada::cpu
