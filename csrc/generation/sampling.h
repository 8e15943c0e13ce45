// Draws the next token, without sorting the vocabulary.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

namespace quip::generation {

/// They apply in this order, as in transformers. Each default leaves the distribution alone.
struct Sampling {
  double temperature = 1;
  /// Keeps so many of the likeliest tokens, and any that tie with the last. Zero keeps all.
  int64_t top_k = 0;
  /// Keeps the fewest of the likeliest tokens that have this share of what is left.
  double top_p = 1;
  /// Keeps the tokens with at least this fraction of the best one's probability.
  double min_p = 0;
};

/// The token that a `draw` from [0, 1) picks, by float32 `scores` on the CPU.
int64_t sample(const at::Tensor& scores, const Sampling& sampling, double draw);

}  // namespace quip::generation
