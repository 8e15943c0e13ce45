// Lanes: each thread takes some of the tokens through whole segments, in a pass of its own.
//
// The threads then meet only at each attention, and only keys and values move between their caches.
// The price is that each reads and decodes all the weights.
#pragma once

#include <deque>
#include <functional>

#include "generation/pass.h"

namespace quip::generation {

/// With one lane, the threads share each layer.
int64_t lanes_for(const BoundStep& bound, int64_t tokens);

using AttentionStage = std::function<void(const Attention&, size_t lane, const Pass::Operands&)>;

/// Runs the segments from `first` to before `last`, and the attention after each. The lanes add
/// their keys in turn, and then attend at once.
void run_lanes(const Step& step, std::deque<Pass>& lanes, size_t first, size_t last,
               const AttentionStage& add_keys, const AttentionStage& attend);

}  // namespace quip::generation
