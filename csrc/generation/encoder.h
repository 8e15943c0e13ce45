// An encoder's forward pass: a step that keeps nothing, and whose attention looks both ways.
#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "generation/pass.h"

namespace quip::generation {

/// Each is [texts, tokens], in int64.
struct EncoderInputs {
  at::Tensor tokens;
  at::Tensor mask;         // may be undefined
  at::Tensor token_types;  // likewise
};

/// The step's results, each [texts, ...]. Empty unless each text's mask is ones and then zeros.
/// A text passes the blocks in so many `lanes`, or with 0 in as many as pay.
std::vector<at::Tensor> encode(const BoundStep& bound, const EncoderInputs& inputs, int64_t lanes);

}  // namespace quip::generation
