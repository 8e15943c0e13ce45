#include "kernels/cpu/call.h"

#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "kernels/cpu/work.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {
namespace {

constexpr int64_t kGroupRows = kGroupTiles * kTileRows;

// Tokens pass through in chunks, which are smaller where their scratch would exceed kChunkBytes.
constexpr int64_t kMinChunkBlocks = ceil_div(kMinSlabTokens, kTokenBlock);
constexpr int64_t kChunkBytes = 3 << 19;

// Each chunk decodes the codes anew, so it is longer than usual if it still fits half of L2.
int64_t most_chunk_blocks(int64_t token_bytes) {
  constexpr int64_t kUsual = 16;
#ifdef _SC_LEVEL2_CACHE_SIZE
  static const int64_t cache_bytes = sysconf(_SC_LEVEL2_CACHE_SIZE);
#else
  constexpr int64_t cache_bytes = 0;
#endif
  return std::clamp(cache_bytes / 2 / (kTokenBlock * token_bytes), kUsual, 3 * kUsual / 2);
}

// A task takes rows in panels, whose sums stay in L2. So do their codes, if it reads them again.
constexpr int64_t kPanelSums = 16 << 10;
constexpr int64_t kPanelCodeBytes = 128 << 10;

void prefetch(const void* first, const void* last) {
  for (const auto* line = static_cast<const char*>(first); line < last; line += kCacheLine) {
    __builtin_prefetch(line);
  }
}

int64_t sum_stride(int64_t rows) { return round_up(rows, kGroupRows) + kTileRows; }

class Call {
 public:
  Call(const Stages& stages, const Layer& layer, const Tokens& tokens, int64_t output_stride,
       const Threads& threads, Scratch& scratch, const Selection& selection)
      : stages_(stages),
        layer_(layer),
        tokens_(tokens),
        selection_(selection),
        total_(selection.slots.empty() ? tokens.count : std::ssize(selection.slots)),
        output_stride_(output_stride),
        threads_(threads),
        scratch_(scratch),
        input_factors_(expand_factors(stages, layer.input, false, scratch.input_factors)),
        output_factors_(expand_factors(stages, layer.output, true, scratch.output_factors)) {}

  void run() {
    const int64_t chunk = chunk_size();
    activations_ = scratch_.activations.reserve(chunk * activation_stride(layer_.input.width));
    scales_ = scratch_.scales.reserve(chunk);
    for (first_ = 0; first_ < total_; first_ += chunk) {
      count_ = std::min(chunk, total_ - first_);
      prepare_inputs();
      if (layer_.mixes_outputs()) {
        multiply_then_finish();
      } else {
        multiply_and_finish();
      }
    }
  }

 private:
  // Chunks are about equal, since a short last one would leave threads idle.
  int64_t chunk_size() const {
    const int64_t sum_bytes =
        layer_.mixes_outputs() ? 4 * sum_stride(layer_.output.width) : 4 * kGroupRows;
    const int64_t token_bytes = activation_stride(layer_.input.width) + sum_bytes;
    const int64_t blocks = std::clamp(kChunkBytes / (kTokenBlock * token_bytes), kMinChunkBlocks,
                                      most_chunk_blocks(token_bytes));
    const int64_t most = std::max<int64_t>(blocks * kTokenBlock, threads_.count);
    const int64_t even = ceil_div(total_, ceil_div(total_, most));
    return std::min(total_, round_up(even, kTokenBlock));
  }

  int64_t slot_of(int64_t token) const {
    return selection_.slots.empty() ? first_ + token : selection_.slots[first_ + token];
  }

  // Calls body(token, workspace) for each token of the chunk.
  template <typename Body>
  void for_each_token(int64_t width, const float* factors, const Body& body) {
    const Work work(threads_, count_, width, kMinTaskFeatures, /*most=*/count_);
    const Workspaces workspaces(scratch_.workspaces, work.tasks(), width, factors);
    work.share([&](int64_t task, int64_t first, int64_t last) {
      for (int64_t token = first; token < last; ++token) body(token, workspaces[task]);
    });
  }

  void prepare_inputs() {
    const int64_t width = layer_.input.width;
    for_each_token(width, input_factors_, [&](int64_t token, const Workspace& memory) {
      int8_t* activations = activations_ + token * activation_stride(width);
      const int64_t row = slot_of(token) / selection_.slots_per_input;
      if (selection_.scales == nullptr) {
        scales_[token] = stages_.prepare_input(layer_, tokens_, row, memory, activations);
        return;
      }
      scales_[token] = selection_.scales[row];
      std::memcpy(activations, selection_.activations + row * activation_stride(width),
                  round_up(width, kTileColumns));
    });
  }

  // The product, in groups of rows.
  Work groups() const {
    const int64_t bytes = kGroupTiles * layer_.tile_row_bytes();
    const bool rereads = count_ > 2 && count_ < kMinSlabTokens;
    const int64_t panel = rereads ? ceil_div(kPanelCodeBytes, bytes) : kMaxWidth;
    return Work(threads_, ceil_div(layer_.output.width, kGroupRows), bytes * count_, kMinTaskBytes,
                std::min(panel, ceil_div(kPanelSums, kGroupRows * count_)));
  }

  // Writes the sums of groups first .. last - 1.
  void multiply(int64_t first, int64_t last, uint32_t* sums, int64_t stride) const {
    const int64_t end = std::min(last * kGroupTiles, row_tiles(layer_.output.width));
    stages_.multiply({.coding = layer_.coding,
                      .codes = layer_.codes + first * kGroupTiles * layer_.tile_row_bytes(),
                      .row_tiles = end - first * kGroupTiles,
                      .column_tiles = column_tiles(layer_.input.width),
                      .tokens = count_,
                      .activations = activations_,
                      .activation_stride = activation_stride(layer_.input.width),
                      .scales = scales_,
                      .sums = sums,
                      .sum_stride = stride});
  }

  void* output(int64_t token, int64_t feature) const {
    return tokens_.output_at(slot_of(token) * output_stride_ + feature);
  }

  // A rotation of the outputs needs all of a token's sums.
  void multiply_then_finish() {
    const int64_t stride = sum_stride(layer_.output.width);
    uint32_t* sums = scratch_.sums.reserve(count_ * stride);
    groups().share([&](int64_t /*task*/, int64_t first, int64_t last) {
      multiply(first, last, sums + first * kGroupRows, stride);
    });
    for_each_token(layer_.output.width, output_factors_,
                   [&](int64_t token, const Workspace& memory) {
                     stages_.finish_output(layer_, sums + token * stride, scales_[token], memory,
                                           tokens_.scalar, output(token, 0));
                   });
  }

  // Without one, a thread finishes its rows while their sums are in its cache.
  void multiply_and_finish() {
    const Work work = groups();
    const int64_t stride = sum_stride(work.most() * kGroupRows);
    uint32_t* all_sums = scratch_.sums.reserve(work.tasks() * count_ * stride);
    const Workspaces workspaces(scratch_.workspaces, work.tasks(), stride, nullptr);
    work.share([&](int64_t task, int64_t first, int64_t last) {
      uint32_t* sums = all_sums + task * count_ * stride;
      multiply(first, last, sums, stride);
      const int64_t row = first * kGroupRows;
      const Layer rows = layer_.output_range(row, std::min(last * kGroupRows, layer_.output.width));
      for (int64_t token = 0; token < count_; ++token) {
        // A panel's stretches of the outputs are too short for the hardware to see them coming.
        const int64_t ahead = std::min(token + 2, count_ - 1);
        prefetch(output(ahead, row), output(ahead, row + rows.output.features));
        stages_.finish_output(rows, sums + token * stride, scales_[token], workspaces[task],
                              tokens_.scalar, output(token, row));
      }
    });
  }

  const Stages& stages_;
  const Layer& layer_;
  const Tokens& tokens_;
  const Selection& selection_;
  int64_t total_;
  int64_t output_stride_;
  const Threads& threads_;
  Scratch& scratch_;
  const float* input_factors_;
  const float* output_factors_;

  // The chunk of tokens at hand.
  int64_t first_ = 0;
  int64_t count_ = 0;
  int8_t* activations_ = nullptr;
  TokenScale* scales_ = nullptr;
};

}  // namespace

void run_layer(const Stages& stages, const Layer& layer, const Tokens& tokens,
               int64_t output_stride, const Threads& threads, Scratch& scratch,
               const Selection& selection) {
  Call(stages, layer, tokens, output_stride, threads, scratch, selection).run();
}

}  // namespace quip::kernels::cpu
