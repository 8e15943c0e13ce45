// How a call is divided between launches and thread blocks. Plain C++, so it is tested without a
// GPU. No plan reads a layer's arrays.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "kernels/layout.h"
#include "kernels/stack.h"

namespace quip::kernels::cuda {

inline constexpr int kWarpSize = 32;
/// The widest load.
inline constexpr int kVectorBytes = 16;
inline constexpr int kMaxThreads = 512;
inline constexpr int kMaxWarps = kMaxThreads / kWarpSize;
/// What a block may use on every architecture without opting in.
inline constexpr int kDefaultSharedBytes = 48 * 1024;
/// The layers, or bands, that fit the 4 KB of a launch's arguments.
inline constexpr int kMaxLayers = 16;
/// The experts that do.
inline constexpr int kMaxGatheredExperts = 512;

struct DeviceLimits {
  int multiprocessors = 0;
  int threads_per_block = 0;
  int shared_bytes_per_block = 0;  // after opting in
  int l2_bytes = 0;
  /// That of the code which runs, such as 90. It is below the device's if the driver compiled PTX.
  int architecture = 0;
};

struct Grid {
  int blocks = 0;
  int threads = 0;
  int shared_bytes = 0;
  /// Whether it may start during the launch before. The kernel must call follow_previous_launch().
  bool starts_early = false;
};

/// What the int8 conversion finds out about a token.
struct alignas(kVectorBytes) Summary {
  uint32_t peak;  // the bits of the largest magnitude
  int32_t total;  // the sum of the int8 values
  float common;   // the mean row's part of every output
  float share;    // how much of the centre the token holds
};

/// The warps' parts of a sum over the block.
struct alignas(kVectorBytes) WarpParts {
  float values[kMaxWarps];
};

/// The start of shared memory in a kernel that converts tokens.
struct TokenScratch {
  Summary summary;
  WarpParts share_parts;
  WarpParts common_parts;
};

/// How a block holds a vector while it rotates it.
enum class Storage {
  kBFloat16,  // in shared memory, for the tensor cores
  kFloat,     // twice in shared memory
  kWide,      // twice as floats in the workspace, because shared memory is too small
};

/// In bfloat16, a vector is a matrix with lines of this length: the size of the last factor.
inline constexpr int kLineLength = 16;
/// Sixteen lines are a patch, and so many entries of a factor are one of its tiles.
inline constexpr int kPatchElements = kLineLength * kLineLength;
inline constexpr int kMaxMmaFactor = 64;
QUIP_HOST_DEVICE constexpr int factor_tiles_across(int size) { return (size + 15) >> 4; }

/// A kernel whose blocks each rotate one vector at a time, at either end of the product.
struct EndPlan {
  Grid grid;
  Storage storage = Storage::kFloat;
  int factor_entries = 0;
  /// Blocks share out a vector in slabs if nothing mixes its elements. Otherwise it is one slab.
  int slab_width = 0;
  int slabs = 0;
  int buffer_floats = 0;   // in each of the two float buffers
  int buffers_offset = 0;  // bytes into shared memory

  // In bfloat16.
  int factor_tiles = 0;  // They follow the TokenScratch.
  /// How many of the last factors mix within a patch: two if both have 16 rows, and otherwise one.
  int patch_factors = 0;

  /// In bytes. Where factors mix whole patches, a gap puts neighbouring ones in different banks.
  QUIP_HOST_DEVICE int line_offset(int line) const {
    return kVectorBytes * (2 * line + (line >> 4) * (patch_factors - 1));
  }
};

/// A warp of the fused kernel multiplies at most so many columns at a time.
inline constexpr int kTurnColumns = 512;
/// Where it keeps a column's activation. The gaps put a warp's four reads in different banks.
QUIP_HOST_DEVICE constexpr int spaced(int column) { return column + (column >> 7) * kVectorBytes; }

/// The fused kernel, in which each block converts a token and multiplies whole rows by it.
struct FusedPlan {
  /// A layer's part of one token's blocks, and of its outputs.
  struct Part {
    int first_output = 0;
    int tiles = 0;              // the rows of tiles in each block
    int16_t longer_blocks = 0;  // The first so many have one more.
    int16_t first_block = INT16_MAX;
  } parts[kMaxLayers];
  /// How far ahead of its reading a block asks L2 for codes.
  int bytes_ahead = 0;
  // In bytes into shared memory.
  int activations_offset = 0;
  int sums_offset = 0;
};

/// The product on the tensor cores advances by chunks of four tiles, one for each lane of a group.
inline constexpr int kChunkTiles = 4;
inline constexpr int kChunkColumns = kChunkTiles * kTileColumns;
/// It takes a block's tokens in passes of so many, and skips the passes that have none.
inline constexpr int kPassTokens = 32;

/// Its blocks have a row for each thread, and half as many tokens. Small blocks spread a little
/// work over the device. Large ones halve the decoding, and the traffic from L2.
inline constexpr int kSmallBlockRows = 128;
inline constexpr int kLargeBlockRows = 256;
QUIP_HOST_DEVICE constexpr int block_tokens(int rows) { return rows / 2; }
/// How many fit a multiprocessor, at the 255 registers that a thread may have.
QUIP_HOST_DEVICE constexpr int resident_blocks(int rows) { return kLargeBlockRows / rows; }

/// Two chunks of activations: the one being multiplied, and the next. A pass's sums then take their
/// place, with a spare vector for each token.
QUIP_HOST_DEVICE constexpr int product_shared_bytes(int rows) {
  return 2 * block_tokens(rows) * kChunkColumns + kPassTokens * kVectorBytes;
}

/// What one block of that product computes.
struct Share {
  int token_block;
  int row_block;
  int slab;
};

struct ProductPlan {
  Grid grid;  // `threads` is also the rows of a block
  int token_blocks = 0;
  int row_blocks = 0;
  /// Runs of columns, which give more blocks when there are few rows and tokens.
  int slabs = 1;
  int slab_chunks = 0;

  /// Blocks go down all the rows for a band of tokens at a time, so that those which run together
  /// find both each other's codes and each other's activations in L2.
  QUIP_HOST_DEVICE Share share_of(int block) const {
    constexpr int kBandBlocks = 8;
    const int index = block / slabs;
    const int first = index / row_blocks / kBandBlocks * kBandBlocks;
    const int height = token_blocks - first < kBandBlocks ? token_blocks - first : kBandBlocks;
    const int within = index - first * row_blocks;
    return {first + within % height, within / height, block % slabs};
  }
};

struct Plan {
  /// How many of the layers it runs, from the first.
  int layers = 1;
  /// Its grid is the fused kernel's, if the product has no blocks.
  EndPlan input;
  FusedPlan fused;
  ProductPlan product;
  /// It has no blocks if the launch before it writes the outputs.
  EndPlan output;

  int padded_columns = 0;  // whole chunks, or turns
  int padded_rows = 0;     // whole tiles

  // The workspace, in bytes from its start, where a wide end has float [blocks, 2, buffer_floats].
  int64_t activations_offset = 0;  // int8 [tokens, padded_columns]
  int64_t summaries_offset = 0;    // Summary [tokens]
  int64_t sums_offset = 0;         // int32 [slabs, tokens, padded_rows], for the output kernel
  int64_t workspace_bytes = 0;

  bool is_fused() const { return product.grid.blocks == 0; }
  QUIP_HOST_DEVICE bool has_output_kernel() const { return output.grid.blocks != 0; }
};

inline constexpr int kMaxFusedTokens = 8;

/// For as many of the layers, which share their input, as one launch of the fused kernel can run.
/// Empty if the first does not fit shared memory, or if the tensor cores would be done sooner.
std::optional<Plan> plan_fused(std::span<const Layer> layers, int64_t tokens,
                               const DeviceLimits& device);
/// For the fused kernel on each of a stack's slots. A block keeps its expert's Layer in the last
/// kLayerBytes of its shared memory. Empty if the stack does not suit that kernel.
std::optional<Plan> plan_gather(const Stack& stack, int64_t slots, const DeviceLimits& device);
inline constexpr int kLayerBytes = ceil_div(sizeof(Layer), kVectorBytes) * kVectorBytes;
/// On the tensor cores. Every layer has such a plan, for any number of tokens from one.
Plan plan_gemm(const Layer& layer, int64_t tokens, const DeviceLimits& device);
/// For rows of a weight, which go back through the input's rotation. Only `input` has a grid.
Plan plan_look_up(const Layer& layer, int64_t rows, const DeviceLimits& device);

}  // namespace quip::kernels::cuda
