// The keys and values of one attention layer and one sequence, and new tokens' attention to them.
#pragma once

#include <cstdint>
#include <deque>
#include <memory>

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

/// Some tokens that attend together.
struct Queries {
  const float* values;  // [heads * group, count, key_width]
  int64_t count;
  /// How many positions before the cache's end the first lies. Padding may lie past the end.
  int64_t back;
  /// For each head of queries, the score of one more key, whose value is zero. May be null.
  const float* sinks = nullptr;
  /// Others see a window on each side.
  bool is_causal = true;
};

/// A long text's cache is larger than a 2-bit model, so it is float16. Each key and value has a
/// scale of its own, so that none overflows. Pages are added as needed, and freed past the window.
/// A copy shares them until one of the two writes to a page.
class KvCache {
 public:
  KvCache(const Kernel& kernel, const AttentionShape& shape)
      : stages_(&kernel.stages), shape_(shape) {}

  const AttentionShape& shape() const { return shape_; }

  /// Adds positions: keys [tokens, heads, key_width] and values [tokens, heads, value_width].
  void append(const float* keys, const float* values, int64_t tokens);
  /// Frees the pages that no later position will see.
  void forget();

  /// softmax(scores) values, as [count, heads * group, value_width]. A token's result depends
  /// neither on how many come at once nor on the thread count.
  void attend(const Queries& queries, Scoring scoring, float* output, const Threads& threads) const;

  /// Keys or values as they are stored.
  struct Stored {
    uint16_t* halves;  // [count, heads, width]
    float* scales;     // [count, heads]
  };
  /// Copies the last `count` positions, but for any that have been freed.
  void read(int64_t count, Stored keys, Stored values) const;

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
  /// With the content of `source`, or else zeros.
  std::shared_ptr<Page> new_page(const Page* source) const;
  void make_last_pages_writable();
  /// Calls visit(stored, index) for each element of a position's key, and then of its value.
  template <typename Visit>
  void for_each_half(const Page& page, int64_t position, const Visit& visit) const;

  const Stages* stages_;
  AttentionShape shape_;
  std::deque<std::shared_ptr<Page>> pages_;  // [pages, heads]
  int64_t size_ = 0;  // positions, counted from the first page that is still held
};

}  // namespace quip::kernels::cpu
