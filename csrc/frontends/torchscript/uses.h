// Finds the nodes of a graph that take a known matrix in a way that a quantized layer can serve.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "frontends/torchscript/draft.h"
#include "model/sites/kind.h"

namespace quip::torchscript {

using model::Role;

struct Matrix {
  Known source;
  /// What its layer is called within the module that owns it.
  std::string label;
  /// (out_features, in_features), or a convolution's weight.
  at::Tensor weight;
  at::Tensor bias;
};

struct NodeUse {
  /// Empty if the node asks only for the weight's shape, type or device.
  std::optional<Role> role;
  Node* node;
  /// Which of the node's inputs is the matrix, or the list of them.
  size_t weight_input;
  /// One, except for a recurrent node, which has them in the order of quip::recurrent.
  std::vector<Matrix> matrices;
  /// The activations, or the indices.
  Value* input = nullptr;
  /// A bias that is computed at run time, and so is added after the layer.
  Value* addend = nullptr;
  /// Unless empty, why the matrix must stay dense.
  std::string obstacle;
};

std::vector<NodeUse> uses_in(const Draft& draft, const Method& method);

}  // namespace quip::torchscript
