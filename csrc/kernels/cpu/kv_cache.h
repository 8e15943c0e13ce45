// The keys and values of one attention layer and one sequence, and new tokens' attention to them.
#pragma once

#include <cstdint>
#include <deque>

#include "kernels/cpu/cpu.h"
#include "kernels/cpu/scratch.h"

namespace quip::kernels::cpu {

/// Every size is at least 1.
struct AttentionShape {
  int64_t heads;  // of keys and values
  int64_t group;  // the consecutive queries that share each of those
  int64_t key_width;
  int64_t value_width;
  int64_t window;  // the latest positions that a query sees, its own among them
};

/// A long text's cache is larger than a 2-bit model, so it is float16. Each key and value has a
/// scale of its own, so that none overflows. Pages are added as needed, and freed past the window.
class KvCache {
 public:
  KvCache(const Kernel& kernel, const AttentionShape& shape)
      : stages_(kernel.stages), shape_(shape) {}

  const AttentionShape& shape() const { return shape_; }

  /// Adds positions: keys [tokens, heads, key_width] and values [tokens, heads, value_width].
  void append(const float* keys, const float* values, int64_t tokens);

  /// Causal softmax(scores) values, for the tokens of the last `append`: queries
  /// [heads * group, tokens, key_width] to [tokens, heads * group, value_width]. A token's result
  /// depends neither on how many come at once nor on the thread count.
  void attend(const float* queries, Scoring scoring, float* output, const Threads& threads) const;

 private:
  class Call;

  /// kPagePositions positions of one head, as PageAttention lays them out.
  struct Page {
    Buffer<uint16_t> halves;  // the keys, then the values
    Buffer<float> scales;     // likewise
  };

  int64_t value_strips() const { return ceil_div(shape_.value_width, kStripWidth); }
  int64_t key_halves() const { return shape_.key_width * kPagePositions; }
  int64_t page_halves() const {
    return key_halves() + value_strips() * kStripWidth * kPagePositions;
  }
  void add_pages();
  void store(const Page& page, const float* key, const float* value);

  const Stages& stages_;
  AttentionShape shape_;
  std::deque<Page> pages_;  // [pages, heads]
  int64_t size_ = 0;        // positions, counted from the first page that is still held
  int64_t tokens_ = 0;      // of the last `append`
  Buffer<uint16_t> row_;
};

}  // namespace quip::kernels::cpu
