// A model as calibration sees it, whichever front end it came through.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/layer_state.h>

#include <cstddef>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/ranks.h"

namespace quip::model {

/// One linear layer. Its calls go to the current Probe, with its index in Model::sites.
struct Site {
  std::string name;
  at::Tensor weight;  // (out_features, in_features), in any memory order
  at::Tensor bias;    // or undefined
  /// Set once it is known that the layer stays dense.
  std::string dense_reason;
  /// Whether an embedding reads its rows.
  bool tied = false;
  /// A fixed matrix, such as a filter bank, is no layer unless the user says so.
  bool is_learned = true;

  at::Tensor linear(const at::Tensor& input) const;
  at::Tensor embedding(const at::Tensor& indices) const;
};

/// For each site, its state once it is quantized.
using States = std::vector<std::optional<LayerState>>;

struct Model {
  std::vector<Site> sites;
  size_t batch_count = 0;
  /// Runs the model on a batch, on the calling thread. Gives its logits or its loss, if it has any.
  std::function<at::Tensor(size_t batch)> run;
  /// For each batch, zero at the tokens that are padding. Empty or undefined if there are none.
  std::vector<at::Tensor> masks;
  /// Whether the front end cannot see for itself that other code reads a site's parameters.
  bool hides_reads = false;
  /// With several, the batches are this one's share.
  Ranks ranks;
  /// Each batch's place among those that the user gave, for messages.
  std::vector<size_t> numbers;

  /// A tensor of a batch as (tokens, features). Padding is left out if the mask has its shape.
  at::Tensor tokens(size_t batch, const at::Tensor& input) const;
};

/// An argument called attention_mask, if it is ones at the real tokens and zeros elsewhere. One
/// that is added to the attention scores has the same name, and gives an undefined tensor.
at::Tensor token_mask(const at::Tensor& mask);

/// Whether two tensors have memory in common.
bool overlap(const at::Tensor& a, const at::Tensor& b);

/// Calls `work`, and puts the layer's name into any complaint of quip's that it throws.
void naming_layer(const std::string& name, const std::function<void()>& work);

}  // namespace quip::model
