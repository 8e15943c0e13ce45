// What a step keeps of one text.
#pragma once

#include <ATen/core/Tensor.h>

#include <deque>
#include <span>
#include <vector>

#include "generation/step.h"
#include "kernels/cpu/kv_cache.h"

namespace quip::generation {

class Text {
 public:
  /// The `attention` must outlive it.
  Text(const kernels::cpu::Kernel& kernel, std::span<const Attention> attention);

  int64_t length() const { return length_; }
  /// Counts tokens that every layer has attended with.
  void grow(int64_t tokens) { length_ += tokens; }

  /// Takes over a text of `length` tokens. `states` has each attention layer's keys and then its
  /// values, [texts, heads, positions, width]. Those of text `row` end in the positions in its
  /// window.
  void resume(at::TensorList states, int64_t row, int64_t length);
  /// Keeps the keys and values of later tokens as they came, for `recorded`.
  void record() { recorded_.resize(2 * caches_.size()); }
  /// As `resume` takes them, for one text.
  std::vector<at::Tensor> recorded() const;

  /// Adds tokens to a layer's cache, and attends with them. The arrays are as for KvCache.
  void attend(size_t layer, int64_t tokens, const float* queries, const float* keys,
              const float* values, float* output);

 private:
  std::span<const Attention> attention_;
  std::deque<kernels::cpu::KvCache> caches_;
  std::vector<std::vector<float>> recorded_;
  int64_t length_ = 0;
};

}  // namespace quip::generation
