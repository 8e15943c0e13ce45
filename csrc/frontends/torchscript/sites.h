// Finds the linear layers in a draft's graphs.
#pragma once

#include <optional>
#include <vector>

#include "frontends/torchscript/draft.h"
#include "model/sites/model.h"

namespace quip::torchscript {

/// A node that takes a known matrix in a way that a quantized layer can serve.
struct NodeUse {
  /// Null if the node asks only for the matrix's shape, type or device.
  std::shared_ptr<const model::Kind> kind;
  Node* node;
  /// Which of the node's inputs is the matrix, and where that comes from.
  size_t weight_input;
  Known source;
  /// The matrix, as (out_features, in_features).
  at::Tensor weight;
  /// The activations, or the indices.
  Value* input = nullptr;
  at::Tensor bias;
  /// A bias that is computed at run time, and so is added after the layer.
  Value* addend = nullptr;
};

std::vector<NodeUse> uses_in(const Draft& draft, const Method& method);

/// One site for each pair of weight and bias that an entry method uses. A site stays dense if such
/// a method also reads its weight in some other way.
std::vector<model::Site> find_sites(const Draft& draft);

/// The site that can serve a use.
std::optional<size_t> site_of(const NodeUse& use, const std::vector<model::Site>& sites);

/// The name of the layer whose weight is the attribute `attribute` of `owner`.
std::string layer_name(const Draft& draft, const Object* owner, const std::string& attribute);

/// A frozen model's weights have no names, so its layers are numbered.
std::string unnamed_layer(size_t site);

}  // namespace quip::torchscript
