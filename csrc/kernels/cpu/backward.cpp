// The gradient at a layer's inputs. Each thread takes a chunk of tokens through all the rows.
#include <algorithm>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

// No rotation spreads a gradient's outliers, so each panel of rows has an int8 scale of its own.
constexpr int64_t kPanelRows = 256;
constexpr int64_t kActivationStride = kPanelRows + kCacheLine;
// Each chunk decodes all the codes. Its totals should stay in L2.
constexpr int64_t kLeastChunk = 8 * kTokenBlock;
constexpr int64_t kMostChunk = 32 * kTokenBlock;
constexpr int64_t kChunkTotals = 128 << 10;

struct ChunkScratch {
  Buffer<float> factors, workspace, totals;
  Buffer<int8_t> activations;
};

void run_chunk(const Stages& stages, std::span<const Layer> bands, const Tokens& tokens,
               int64_t outputs) {
  const Rotation& rotation = bands[0].input;
  const Borrowed<ChunkScratch> scratch;
  const float* factors = expand_factors(stages, rotation, /*transposed=*/true, scratch->factors);
  const Workspace workspace =
      Workspaces(scratch->workspace, 1, std::max(rotation.width, kPanelRows), factors)[0];
  const int64_t stride = round_up(rotation.width, kTransposedStrip) + kTileRows;
  float* totals = scratch->totals.reserve(tokens.count * stride);
  std::fill_n(totals, tokens.count * stride, 0.F);
  int8_t* activations = scratch->activations.reserve(tokens.count * kActivationStride);
  alignas(kCacheLine) uint32_t sums[kMostChunk * kTransposedStrip];
  TokenScale scales[kMostChunk];
  RowSums row_sums[kMostChunk] = {};

  int64_t output = 0;
  for (const Layer& band : bands) {
    for (int64_t row = 0; row < band.output.width; row += kPanelRows) {
      const Layer panel = band.output_range(row, std::min(row + kPanelRows, band.output.width));
      for (int64_t token = 0; token < tokens.count; ++token) {
        scales[token] =
            stages.prepare_gradient(panel, tokens.scalar, tokens.input_at(token * outputs + output),
                                    workspace.front, activations + token * kActivationStride);
        row_sums[token].common += scales[token].common;
        row_sums[token].share += scales[token].share;
      }
      stages.add_transposed({.coding = band.coding,
                             .codes = band.codes + row / kTileRows * band.tile_row_bytes(),
                             .row_tiles = row_tiles(panel.output.width),
                             .column_tiles = column_tiles(rotation.width),
                             .tokens = tokens.count,
                             .activations = activations,
                             .activation_stride = kActivationStride,
                             .scales = scales,
                             .sums = sums,
                             .sum_stride = kTransposedStrip},
                            totals, stride);
      output += panel.output.width;
    }
  }
  for (int64_t token = 0; token < tokens.count; ++token) {
    std::copy_n(totals + token * stride, rotation.width, workspace.front);
    stages.finish_gradient(bands[0], row_sums[token], workspace, tokens.scalar,
                           tokens.output_at(token * rotation.features));
  }
}

}  // namespace

void Kernel::backward(std::span<const Layer> bands, const Tokens& tokens,
                      const Threads& threads) const {
  if (tokens.count == 0) return;
  const Rotation& rotation = bands[0].input;
  int64_t outputs = 0;
  for (const Layer& band : bands) outputs += band.output.width;
  const int64_t most = std::clamp(kChunkTotals / rotation.width, kLeastChunk, kMostChunk);
  const int64_t chunks = std::min(round_up(ceil_div(tokens.count, most), threads.count),
                                  ceil_div(tokens.count, 2 * kTokenBlock));
  const Work work(threads, chunks, /*cost=*/1, /*task_cost=*/1, /*most=*/1);
  work.share([&](int64_t /*task*/, int64_t chunk, int64_t /*last*/) {
    const int64_t first = tokens.count * chunk / chunks;
    const Tokens own = {.count = tokens.count * (chunk + 1) / chunks - first,
                        .scalar = tokens.scalar,
                        .input = tokens.input_at(first * outputs),
                        .output = tokens.output_at(first * rotation.features)};
    run_chunk(stages, bands, own, outputs);
  });
}

}  // namespace quip::kernels::cpu
