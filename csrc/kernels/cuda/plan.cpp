#include "kernels/cuda/plan.h"

#include <algorithm>
#include <cstdlib>

namespace quip::kernels::cuda {
namespace {

constexpr int kFloatBytes = sizeof(float);

int divide_up(int64_t value, int64_t step) { return static_cast<int>(ceil_div(value, step)); }
int round_up(int64_t value, int step) { return divide_up(value, step) * step; }

/// Adds a piece that suits 16-byte loads to memory of `size` bytes, and returns its offset.
template <typename Size>
Size take(Size& size, int64_t bytes) {
  const Size offset = size;
  size += static_cast<Size>(ceil_div(bytes, kVectorBytes) * kVectorBytes);
  return offset;
}

/// The default recipe's rotations all do, from Ampere on, for inputs in multiples of four.
bool suits_bfloat16(const Layer& layer, const DeviceLimits& device) {
  const Rotation& rotation = layer.input;
  return device.architecture >= 80 && rotation.factor_count > 0 &&
         rotation.factor_sizes[rotation.factor_count - 1] == kLineLength &&
         std::ranges::max(rotation.factor_sizes) <= kMaxMmaFactor && rotation.features % 4 == 0 &&
         !rotation.permutation && !layer.fine_centre;
}

EndPlan plan_end(const Rotation& rotation, Storage storage, int64_t slab_width, int64_t vectors,
                 const DeviceLimits& device) {
  // Enough to even out the multiprocessors' loads. More vectors loop.
  constexpr int kBlocksPerMultiprocessor = 16;
  const auto width = static_cast<int>(std::min(slab_width, rotation.width));
  EndPlan plan{.grid = {.shared_bytes = sizeof(TokenScratch)},
               .storage = storage,
               .factor_entries = static_cast<int>(rotation.factor_entries()),
               .slab_width = width,
               .slabs = divide_up(rotation.width, width),
               .buffer_floats = round_up(width, 8)};
  Grid& grid = plan.grid;
  const bool wide = storage == Storage::kWide;
  if (storage == Storage::kBFloat16) {
    const std::span sizes(rotation.factor_sizes, rotation.factor_count);
    for (const int size : sizes) {
      plan.factor_tiles += factor_tiles_across(size) * factor_tiles_across(size);
    }
    plan.patch_factors = sizes.size() > 1 && sizes[sizes.size() - 2] == kLineLength ? 2 : 1;
    take(grid.shared_bytes, plan.factor_tiles * kPatchElements * int64_t{sizeof(BFloat16Bits)});
    const int lines = divide_up(width, kPatchElements) * kLineLength;
    plan.buffers_offset = take(grid.shared_bytes, plan.line_offset(lines));
  } else if (!wide) {
    plan.buffers_offset = take(grid.shared_bytes, 2 * plan.buffer_floats * kFloatBytes);
  }
  if (grid.shared_bytes > device.shared_bytes_per_block) {
    return plan_end(rotation, Storage::kWide, slab_width, vectors, device);
  }

  // One block a multiprocessor keeps wide buffers few, and so in L2.
  const int64_t most = storage == Storage::kBFloat16
                           ? vectors
                           : device.multiprocessors * (wide ? 1 : kBlocksPerMultiprocessor);
  // A thread takes four elements at a time: of one vector, or of four in a rotation.
  const int share = rotation.factor_count == 0 ? 4 : 16;
  grid.blocks = static_cast<int>(std::min(vectors * plan.slabs, most));
  grid.threads = std::min(
      {round_up(divide_up(width, share), kWarpSize), kMaxThreads, device.threads_per_block});
  grid.starts_early = device.architecture >= 90;
  return plan;
}

Plan plan_input(const Layer& layer, int64_t tokens, const DeviceLimits& device) {
  const Storage storage = suits_bfloat16(layer, device) ? Storage::kBFloat16 : Storage::kFloat;
  return {.input = plan_end(layer.input, storage, kMaxWidth, tokens, device),
          .padded_columns = round_up(layer.input.width, kChunkColumns),
          .padded_rows = round_up(layer.output.width, kTileRows)};
}

int64_t wide_bytes(const EndPlan& plan) {
  const int64_t floats = int64_t{plan.grid.blocks} * 2 * plan.buffer_floats;
  return plan.storage == Storage::kWide ? floats * kFloatBytes : 0;
}

/// Adds the output kernel, if the sums need one, and the workspace.
Plan with_output(Plan plan, const Layer& layer, int64_t tokens, const DeviceLimits& device) {
  constexpr int kUnmixedSlab = 1024;
  if (layer.mixes_outputs() || plan.product.slabs > 1) {
    const int64_t slab_width = layer.mixes_outputs() ? kMaxWidth : kUnmixedSlab;
    plan.output = plan_end(layer.output, Storage::kFloat, slab_width, tokens, device);
  } else if (plan.is_fused()) {
    return plan;
  }
  int64_t& size = plan.workspace_bytes;
  take(size, std::max(wide_bytes(plan.input), wide_bytes(plan.output)));
  plan.activations_offset = take(size, tokens * plan.padded_columns);
  plan.summaries_offset = take(size, tokens * int64_t{sizeof(Summary)});
  const int64_t sums = plan.has_output_kernel() ? tokens * plan.product.slabs : 0;
  plan.sums_offset = take(size, sums * plan.padded_rows * int64_t{sizeof(int32_t)});
  return plan;
}

ProductPlan unsplit_product(int rows, const Layer& layer, int64_t tokens) {
  ProductPlan plan{.token_blocks = divide_up(tokens, block_tokens(rows)),
                   .row_blocks = divide_up(layer.output.width, rows),
                   .slab_chunks = divide_up(layer.input.width, kChunkColumns)};
  plan.grid = {.blocks = plan.token_blocks * plan.row_blocks,
               .threads = rows,
               .shared_bytes = product_shared_bytes(rows)};
  return plan;
}

ProductPlan plan_product(const Layer& layer, int64_t tokens, const DeviceLimits& device) {
  // With under two waves of large blocks, the last would leave much of the device idle.
  constexpr int64_t kSmallTokens = block_tokens(kSmallBlockRows);
  const ProductPlan large = unsplit_product(kLargeBlockRows, layer, tokens);
  if (tokens > kSmallTokens && large.grid.blocks >= 2 * device.multiprocessors) return large;

  // Slabs fill one wave, so long as each reads more bytes of codes than it writes of sums.
  ProductPlan plan = unsplit_product(kSmallBlockRows, layer, tokens);
  const int chunks = plan.slab_chunks;
  const int wave = device.multiprocessors * resident_blocks(kSmallBlockRows);
  const int64_t sum_bits = 32 * std::min(tokens, kSmallTokens);
  const int shortest = divide_up(sum_bits, kChunkColumns * layer.coding.bits);
  const int wanted = std::max(std::min(wave / plan.grid.blocks, chunks / shortest), 1);
  plan.slab_chunks = divide_up(chunks, wanted);
  plan.slabs = divide_up(chunks, plan.slab_chunks);
  plan.grid.blocks *= plan.slabs;
  return plan;
}

/// Whether one plan of the input serves both layers, and neither needs the output kernel.
bool can_share_launch(const Layer& first, const Layer& other, const DeviceLimits& device) {
  return !first.mixes_outputs() && !other.mixes_outputs() &&
         std::ranges::equal(first.input.factor_sizes, other.input.factor_sizes) &&
         suits_bfloat16(first, device) == suits_bfloat16(other, device);
}

/// As many as locate() divides exactly.
constexpr int64_t kMaxLocated = 1 << 20;

/// The fused kernel, for any number of tokens.
std::optional<Plan> plan_whole_rows(std::span<const Layer> layers, int64_t tokens,
                                    const DeviceLimits& device) {
  const Layer& first = layers.front();
  Plan plan = plan_input(first, tokens, device);
  while (plan.layers < std::min<int64_t>(std::ssize(layers), kMaxLayers) &&
         can_share_launch(first, layers[plan.layers], device)) {
    ++plan.layers;
  }

  // Each multiprocessor gets one block, which goes to the layer whose blocks have the most bytes.
  int blocks[kMaxLayers];
  std::ranges::fill(blocks, 1);
  const auto tiles = [&](int i) { return row_tiles(layers[i].output.width); };
  const auto load = [&](int i) {
    return static_cast<double>(tiles(i) * layers[i].coding.bits) / blocks[i];
  };
  for (int64_t left = device.multiprocessors / tokens - plan.layers; left > 0; --left) {
    int most = -1;
    for (int i = 0; i < plan.layers; ++i) {
      if (blocks[i] < tiles(i) && (most < 0 || load(i) > load(most))) most = i;
    }
    if (most >= 0) ++blocks[most];
  }
  FusedPlan& fused = plan.fused;
  int64_t block_tiles = 0;
  int token_blocks = 0;
  for (int i = 0, outputs = 0; i < plan.layers; ++i) {
    if (tiles(i) >= kMaxLocated) return std::nullopt;
    const auto [each, longer] = std::div(static_cast<int>(tiles(i)), blocks[i]);
    fused.parts[i] = {outputs, each, static_cast<int16_t>(longer),
                      static_cast<int16_t>(token_blocks)};
    token_blocks += blocks[i];
    outputs += static_cast<int>(layers[i].output.features);
    block_tiles = std::max(block_tiles, ceil_div(tiles(i), blocks[i]));
  }

  Grid& grid = plan.input.grid;
  grid.blocks = static_cast<int>(tokens) * token_blocks;
  grid.threads = std::min(kMaxThreads, device.threads_per_block);
  plan.padded_columns = round_up(first.input.width, kTurnColumns);
  fused.activations_offset = take(grid.shared_bytes, spaced(plan.padded_columns));
  fused.sums_offset = take(grid.shared_bytes, block_tiles * kTileRows * int64_t{sizeof(int32_t)});
  // A quarter of L2, which leaves room for the launch before.
  fused.bytes_ahead = round_up(device.l2_bytes / 4 / grid.blocks, 128);
  if (plan.input.storage == Storage::kWide || grid.shared_bytes > device.shared_bytes_per_block ||
      block_tiles * column_tiles(first.input.width) >= kMaxLocated) {
    return std::nullopt;
  }
  return with_output(plan, first, tokens, device);
}

}  // namespace

std::optional<Plan> plan_fused(std::span<const Layer> layers, int64_t tokens,
                               const DeviceLimits& device) {
  // Each further token decodes the codes again. A multiprocessor gets through about this many bytes
  // in the time of the two launches that the tensor cores would add.
  constexpr int64_t kSpareBytes = 128 << 10;
  const Layer& first = layers.front();
  const int64_t bytes = row_tiles(first.output.width) * first.tile_row_bytes();
  if (tokens > kMaxFusedTokens || (tokens - 1) * bytes > kSpareBytes * device.multiprocessors) {
    return std::nullopt;
  }
  return plan_whole_rows(layers, tokens, device);
}

std::optional<Plan> plan_gather(const Stack& stack, int64_t slots, const DeviceLimits& device) {
  if (stack.count > kMaxGatheredExperts || stack.first.mixes_outputs() || slots >= kMaxLocated)
    return std::nullopt;
  DeviceLimits left = device;
  left.shared_bytes_per_block -= kLayerBytes;
  std::optional<Plan> plan = plan_whole_rows({&stack.first, 1}, slots, left);
  if (plan) plan->input.grid.shared_bytes += kLayerBytes;
  return plan;
}

Plan plan_gemm(const Layer& layer, int64_t tokens, const DeviceLimits& device) {
  Plan plan = plan_input(layer, tokens, device);
  plan.product = plan_product(layer, tokens, device);
  plan.product.grid.starts_early = plan.input.grid.starts_early;
  return with_output(plan, layer, tokens, device);
}

Plan plan_look_up(const Layer& layer, int64_t rows, const DeviceLimits& device) {
  const EndPlan input = plan_end(layer.input, Storage::kFloat, kMaxWidth, rows, device);
  return {.input = input, .workspace_bytes = wide_bytes(input)};
}

}  // namespace quip::kernels::cuda
