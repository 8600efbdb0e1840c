// Sorts a net's links into the pieces of a TiledNet.
#pragma once

#include <vector>

#include "cuda/kernels.cuh"

namespace prada::cuda {

struct Tiling {
  Tiling(const Net& net, int64_t columns_of_x) {
    const int64_t all_columns = columns_of_x + net.lookups.count;
    std::vector<int32_t> place(all_columns, -1);
    for (int32_t link = 0; link < net.links; ++link) place[net.link_input[link]] = 0;
    for (int32_t k = 0; k < net.linears; ++k) place[net.linear_input[k]] = 0;
    for (int32_t column = 0; column < all_columns; ++column) {
      if (place[column] < 0) continue;
      place[column] = int32_t(used.size());
      used.push_back(column);
    }
    const TiledNet shape{net, int32_t(used.size()), nullptr, nullptr, nullptr};
    for (int group = 0; group < shape.groups(); ++group) {
      std::vector<std::vector<Slot>> pieces(shape.panels());
      for (int lane = 0, unit = group * kGroup; lane < kGroup && unit <= net.units;
           ++lane, ++unit) {
        std::vector<size_t> lines(pieces.size());
        const auto add = [&](int32_t parameter, int32_t input) {
          const int panel = place[input] / kTileColumns;
          const size_t at = lines[panel]++ * kGroup;
          if (at == pieces[panel].size()) pieces[panel].resize(at + kGroup, {-1, 0});
          pieces[panel][at + lane] = {parameter, place[input] % kTileColumns * kPitch};
        };
        if (unit == net.units) {
          for (int32_t k = 0; k < net.linears; ++k) add(net.slope_at() + k, net.linear_input[k]);
          continue;
        }
        for (int32_t link = net.link_start[unit]; link < net.link_start[unit + 1]; ++link) {
          add(link, net.link_input[link]);
        }
      }
      for (const auto& piece : pieces) {
        slots.insert(slots.end(), piece.begin(), piece.end());
        piece_start.push_back(int32_t(slots.size() / kGroup));
      }
    }
  }

  std::vector<int32_t> used, piece_start{0};
  std::vector<Slot> slots;
};

}  // namespace prada::cuda
