// Adds tokens to several texts at once.
//
// The texts' new tokens are packed one after another, so a package sees a single text with odd
// positions. Only attention takes them apart.
#pragma once

#include <ATen/core/Tensor.h>

#include <span>

#include "generation/pass.h"
#include "generation/text.h"

namespace quip::generation {

/// A pass takes so many tokens at most. More would push its activations out of the cache.
inline constexpr int64_t kMostTokens = 128;

/// Adds counts[i] of the tokens to text i. Gives the logits after the last token of each text that
/// got any, [texts, vocabulary].
at::Tensor append(const BoundStep& bound, std::span<Text* const> texts, at::IntArrayRef tokens,
                  at::IntArrayRef counts);

}  // namespace quip::generation
