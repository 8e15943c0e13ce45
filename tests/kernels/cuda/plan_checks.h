// What makes a launch plan valid, and the devices that it must be valid on.
#pragma once

#include <algorithm>
#include <ostream>
#include <random>
#include <string_view>
#include <utility>
#include <vector>

#include "kernels/cuda/plan.h"

namespace quip::kernels::testing {

struct Architecture {
  int number;
  int multiprocessors;
  int l2_megabytes;
  int shared_kilobytes_per_block;
  int shared_kilobytes_per_multiprocessor;

  cuda::DeviceLimits limits() const {
    return {.multiprocessors = multiprocessors,
            .threads_per_block = 1024,
            .shared_bytes_per_block = shared_kilobytes_per_block << 10,
            .l2_bytes = l2_megabytes << 20,
            .architecture = number};
  }
};

inline std::ostream& operator<<(std::ostream& out, const Architecture& architecture) {
  return out << "sm_" << architecture.number;
}

/// From the table of compute capabilities in NVIDIA's programming guide, with the multiprocessor
/// count and L2 size of one product each.
inline constexpr Architecture kArchitectures[] = {
    {75, 40, 4, 64, 64},        // T4
    {80, 108, 40, 163, 164},    // A100
    {86, 82, 6, 99, 100},       // RTX 3090
    {89, 128, 72, 99, 100},     // RTX 4090
    {90, 132, 50, 227, 228},    // H100 SXM
    {100, 148, 126, 227, 228},  // B200
    {120, 170, 96, 99, 100},    // RTX 5090
};

template <typename Size = int>
Rotation rotation_of(int64_t features, const std::vector<Size>& sizes) {
  Rotation rotation{.features = features, .width = sizes.empty() ? features : 1};
  for (const Size size : sizes) {
    rotation.factor_sizes[rotation.factor_count++] = static_cast<int>(size);
    rotation.width *= size;
  }
  return rotation;
}

/// Any factors at all, and not only those that the recipes choose.
inline Rotation random_rotation(std::mt19937& random, int64_t max_width) {
  for (;;) {
    std::vector<int> sizes(1 + random() % kMaxFactors);
    for (int& size : sizes) size = static_cast<int>(1 + random() % (2U << (random() % 8)));
    const Rotation rotation = rotation_of(0, sizes);
    if (rotation.width <= max_width) return rotation;
  }
}

inline Layer layer_of(const Rotation& input, const Rotation& output) {
  return {.coding = kCodings[0], .input = input, .output = output};
}

/// Works out what a kernel touches in shared memory, apart from how the plan sized it.
inline std::string_view end_problem(const Rotation& rotation, const cuda::EndPlan& plan,
                                    const Architecture& device,
                                    std::vector<std::pair<int64_t, int64_t>> arrays = {}) {
  const cuda::Grid& grid = plan.grid;
  if (grid.blocks < 1 || grid.threads < 1 || grid.threads > cuda::kMaxThreads ||
      grid.threads % 32 != 0) {
    return "bad grid";
  }
  if (grid.shared_bytes > device.shared_kilobytes_per_block << 10) return "too much shared memory";
  if (plan.slabs != ceil_div(rotation.width, plan.slab_width)) return "bad slabs";

  arrays.emplace_back(0, sizeof(cuda::TokenScratch));
  if (plan.storage == cuda::Storage::kBFloat16) {
    const auto lines = static_cast<int>(16 * ceil_div(rotation.width, 256));
    int64_t entries = 0;
    for (const int size : rotation.factor_sizes)
      entries += 256 * ceil_div(size, 16) * ceil_div(size, 16);
    arrays.emplace_back(sizeof(cuda::TokenScratch), 2 * entries);
    arrays.emplace_back(plan.buffers_offset, plan.line_offset(lines - 1) + 32);
  } else if (plan.buffer_floats < 8 * ceil_div(plan.slab_width, 8)) {
    return "short buffers";
  } else if (plan.storage == cuda::Storage::kFloat) {
    arrays.emplace_back(plan.buffers_offset, 8 * plan.buffer_floats);
  }
  std::ranges::sort(arrays);
  int64_t end = 0;
  for (const auto& [offset, bytes] : arrays) {
    if (offset < end) return "shared arrays overlap";
    if (offset % 16 != 0) return "a shared array is misaligned";
    end = offset + bytes;
  }
  return end <= grid.shared_bytes ? "" : "shared arrays overflow";
}

/// Empty for a valid plan.
inline std::string_view first_problem(std::span<const Layer> layers, int64_t tokens,
                                      const cuda::Plan& plan, const Architecture& device) {
  std::vector<std::pair<int64_t, int64_t>> arrays;
  if (plan.is_fused()) {
    const int64_t token_blocks = plan.input.grid.blocks / tokens;
    int64_t most_tiles = 0;
    for (int i = 0; i < plan.layers; ++i) {
      const cuda::FusedPlan::Part& part = plan.fused.parts[i];
      const int64_t end = i + 1 < plan.layers ? plan.fused.parts[i + 1].first_block : token_blocks;
      const int64_t blocks = end - part.first_block;
      if (blocks < 1 || part.tiles < 1) return "a layer has no block, or a block no row";
      if (blocks * part.tiles + part.longer_blocks != row_tiles(layers[i].output.width) ||
          plan.input.grid.blocks % tokens != 0) {
        return "bad blocks";
      }
      most_tiles = std::max<int64_t>(most_tiles, part.tiles + (part.longer_blocks > 0 ? 1 : 0));
    }
    if (most_tiles * column_tiles(layers[0].input.width) >= 1 << 20) return "too many tiles";
    arrays = {{plan.fused.activations_offset, 144 * (4 * ceil_div(layers[0].input.width, 512))},
              {plan.fused.sums_offset, 4 * kTileRows * most_tiles}};
  } else if (ceil_div(plan.padded_columns / cuda::kChunkColumns, plan.product.slab_chunks) !=
             plan.product.slabs) {
    return "bad slabs of the product";
  }
  const std::string_view problem = end_problem(layers[0].input, plan.input, device, arrays);
  if (!problem.empty() || !plan.has_output_kernel()) return problem;
  return end_problem(layers[0].output, plan.output, device);
}

}  // namespace quip::kernels::testing
