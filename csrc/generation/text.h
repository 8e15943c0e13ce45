// What a step keeps of one text.
#pragma once

#include <ATen/core/Tensor.h>

#include <memory>
#include <vector>

#include "generation/step.h"
#include "kernels/cpu/kv_cache.h"

namespace quip::generation {

/// A copy is cheap, and goes on by itself, as a beam does.
struct Text {
  explicit Text(std::shared_ptr<const Step> own);

  /// Takes over row `row` of a model's cache, which has `length` tokens. The `given` tensors are
  /// each cache's keys and values, [texts, heads, positions, width], which end in the positions in
  /// its window, and then the step's states, [texts, ...].
  void resume(at::TensorList given, int64_t row, int64_t length);
  /// As `resume` takes them, with the last `count` positions. Those that it lacks are zeros.
  std::vector<at::Tensor> tensors(int64_t count) const;

  std::shared_ptr<const Step> step;
  std::vector<kernels::cpu::KvCache> caches;
  std::vector<at::Tensor> states;  // [1, ...]; they are replaced, and never written to
  int64_t position = 0;            // of the next token
  bool is_halfway = false;         // it holds a part of the tokens that were being added
};

}  // namespace quip::generation
