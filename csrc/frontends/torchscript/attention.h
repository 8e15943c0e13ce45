// torch's attention and transformer layers hand their weights to fused operators, and slice one
// matrix for queries, keys and values. This turns both into plain linear layers.
#pragma once

#include <optional>
#include <string>

#include "frontends/torchscript/draft.h"

namespace quip::torchscript {

/// A draft of `module` that computes the same, with one aten::linear for each projection.
Draft with_plain_attention(const torch::jit::Module& module);

/// "q_proj", "k_proj" or "v_proj", if the matrix is that projection of torch's attention.
std::optional<std::string> projection_label(const Known& matrix);

}  // namespace quip::torchscript
