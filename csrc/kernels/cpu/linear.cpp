#include "kernels/cpu/linear.h"

#include <algorithm>
#include <cstddef>
#include <memory>
#include <new>
#include <utility>

#include "kernels/cpu/work.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {
namespace {

constexpr int64_t kCacheLine = 64;

constexpr int64_t kGroupRows = kGroupTiles * kTileRows;

// Tokens pass through in chunks, which are smaller where their scratch would exceed kChunkBytes.
constexpr int64_t kMinChunkBlocks = ceil_div(kMinSlabTokens, kTokenBlock);
constexpr int64_t kMaxChunkBlocks = 16;
constexpr int64_t kChunkBytes = 3 << 19;

// The least work that pays for waking a thread: a few microseconds of each kind.
constexpr int64_t kMinTaskBytes = 32 << 10;    // bytes of codes times tokens
constexpr int64_t kMinTaskFeatures = 4 << 10;  // rotated features times tokens

// A task takes rows in panels, whose sums stay in L2. So do their codes, if it reads them again.
constexpr int64_t kPanelSums = 16 << 10;
constexpr int64_t kPanelCodeBytes = 128 << 10;

constexpr int64_t round_up(int64_t value, int64_t step) { return ceil_div(value, step) * step; }

// Aligned, uninitialized memory that only grows.
template <typename T>
class Buffer {
 public:
  T* reserve(int64_t count) {
    if (count > capacity_) {
      data_.reset(static_cast<T*>(::operator new(count * sizeof(T), kAlignment)));
      capacity_ = count;
    }
    return data_.get();
  }

 private:
  static constexpr std::align_val_t kAlignment{kCacheLine};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kAlignment); }
  };

  std::unique_ptr<T, Free> data_;
  int64_t capacity_ = 0;
};

struct Scratch {
  Buffer<float> input_factors, output_factors, workspaces;
  Buffer<int8_t> activations;
  Buffer<uint32_t> sums;
  Buffer<TokenScale> scales;
};

const float* expand_factors(const Stages& stages, const Rotation& rotation, bool transposed,
                            Buffer<float>& buffer) {
  if (rotation.factor_count == 0) return nullptr;
  int64_t entries = 0;
  for (int k = 0; k < rotation.factor_count; ++k) {
    entries += rotation.factor_sizes[k] * rotation.factor_sizes[k];
  }
  float* factors = buffer.reserve(entries + kSlack);
  stages.expand_factors(rotation, transposed, factors);
  return factors;
}

// A workspace for each task.
class Workspaces {
 public:
  Workspaces(Buffer<float>& buffer, int64_t tasks, int64_t width, const float* factors)
      : factors_(factors),
        stride_(round_up(width + kSlack, kCacheLine / sizeof(float))),
        memory_(buffer.reserve(2 * tasks * stride_)) {}

  Workspace operator[](int64_t task) const {
    return {factors_, memory_ + 2 * task * stride_, memory_ + (2 * task + 1) * stride_};
  }

 private:
  const float* factors_;
  int64_t stride_;
  float* memory_;
};

// An odd number of cache lines per token keeps the tokens of a block out of each other's cache
// sets.
int64_t activation_stride(int64_t width) { return (ceil_div(width, kCacheLine) | 1) * kCacheLine; }
int64_t sum_stride(int64_t rows) { return round_up(rows, kGroupRows) + kTileRows; }

int64_t scalar_bytes(Scalar scalar) {
  return scalar == Scalar::kFloat64 ? 8 : scalar == Scalar::kFloat32 ? 4 : 2;
}

// The layer that gives the outputs first .. last - 1 of one that does not mix its outputs.
Layer output_range(Layer layer, int64_t first, int64_t last) {
  layer.output.features = layer.output.width = last - first;
  layer.row_scale += first;
  if (layer.row_zero) layer.row_zero += first;
  if (layer.out_scale) layer.out_scale += first;
  if (layer.bias) layer.bias += first;
  return layer;
}

// One call of a layer.
class Call {
 public:
  Call(const Stages& stages, const Layer& layer, const Tokens& tokens, const Threads& threads,
       Scratch& scratch)
      : stages_(stages),
        layer_(layer),
        tokens_(tokens),
        threads_(threads),
        scratch_(scratch),
        input_factors_(expand_factors(stages, layer.input, false, scratch.input_factors)),
        output_factors_(expand_factors(stages, layer.output, true, scratch.output_factors)) {}

  void run() {
    const int64_t chunk = chunk_size();
    activations_ = scratch_.activations.reserve(chunk * activation_stride(layer_.input.width));
    scales_ = scratch_.scales.reserve(chunk);
    for (first_ = 0; first_ < tokens_.count; first_ += chunk) {
      count_ = std::min(chunk, tokens_.count - first_);
      prepare_inputs();
      if (mixes_outputs()) {
        multiply_then_finish();
      } else {
        multiply_and_finish();
      }
    }
  }

 private:
  bool mixes_outputs() const { return layer_.output.factor_count > 0 || layer_.output.permutation; }

  // Chunks are about equal, since a short last one would leave threads idle.
  int64_t chunk_size() const {
    const int64_t sum_bytes =
        mixes_outputs() ? 4 * sum_stride(layer_.output.width) : 4 * kGroupRows;
    const int64_t token_bytes = activation_stride(layer_.input.width) + sum_bytes;
    const int64_t blocks =
        std::clamp(kChunkBytes / (kTokenBlock * token_bytes), kMinChunkBlocks, kMaxChunkBlocks);
    const int64_t most = std::max<int64_t>(blocks * kTokenBlock, threads_.count);
    const int64_t even = ceil_div(tokens_.count, ceil_div(tokens_.count, most));
    return std::min(tokens_.count, round_up(even, kTokenBlock));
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
      scales_[token] = stages_.prepare_input(layer_, tokens_, first_ + token, memory, activations);
    });
  }

  int64_t tile_row_bytes() const {
    return column_tiles(layer_.input.width) * layer_.coding.bits * kPlaneBytes;
  }

  // The product, in groups of rows.
  Work groups() const {
    const int64_t bytes = kGroupTiles * tile_row_bytes();
    const bool rereads = count_ > 2 && count_ < kMinSlabTokens;
    const int64_t panel = rereads ? ceil_div(kPanelCodeBytes, bytes) : kMaxWidth;
    return Work(threads_, ceil_div(layer_.output.width, kGroupRows), bytes * count_, kMinTaskBytes,
                std::min(panel, ceil_div(kPanelSums, kGroupRows * count_)));
  }

  // Writes the sums of groups first .. last - 1.
  void multiply(int64_t first, int64_t last, uint32_t* sums, int64_t stride) const {
    const int64_t end = std::min(last * kGroupTiles, row_tiles(layer_.output.width));
    stages_.multiply({.coding = layer_.coding,
                      .codes = layer_.codes + first * kGroupTiles * tile_row_bytes(),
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
    const int64_t index = (first_ + token) * layer_.output.features + feature;
    return static_cast<std::byte*>(tokens_.output) + index * scalar_bytes(tokens_.scalar);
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
      const Layer rows =
          output_range(layer_, row, std::min(last * kGroupRows, layer_.output.width));
      for (int64_t token = 0; token < count_; ++token) {
        stages_.finish_output(rows, sums + token * stride, scales_[token], workspaces[task],
                              tokens_.scalar, output(token, row));
      }
    });
  }

  const Stages& stages_;
  const Layer& layer_;
  const Tokens& tokens_;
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

void linear(const Stages& stages, const Layer& layer, const Tokens& tokens,
            const Threads& threads) {
  if (tokens.count == 0) return;
  // A call takes the scratch out of its slot, since a work-stealing pool may start another call on
  // this thread while the first one waits.
  thread_local std::unique_ptr<Scratch> idle;
  std::unique_ptr<Scratch> scratch = idle ? std::move(idle) : std::make_unique<Scratch>();
  Call(stages, layer, tokens, threads, *scratch).run();
  idle = std::move(scratch);
}

}  // namespace quip::kernels::cpu
