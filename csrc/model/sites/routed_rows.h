// The inputs of one call of a stack, by expert.
#pragma once

#include <vector>

#include "model/sites/model.h"

namespace quip::model {

/// Rows as Statistics::add takes them.
struct WeightedRows {
  at::Tensor inputs;
  /// Undefined if there is none.
  at::Tensor drift;
  at::Tensor weights;

  /// In one tensor each. A part without a drift counts as having none.
  static WeightedRows joined(const std::vector<WeightedRows>& parts);
  void add_to(rounding::Statistics& sums) const { sums.add(inputs, drift, weights); }
};

/// It holds indices into the call's input, and copies rows only when they are asked for. Padding is
/// left out.
class RoutedRows {
 public:
  /// `token_weights` count only if there is one for each real token.
  RoutedRows(const Model& model, size_t batch, const Use& use, const at::Tensor& input,
             const at::Tensor& token_weights);

  /// Gives the rows a drift. The dense model may route differently, so a row's twin is that of the
  /// same token and expert, and some have none.
  void pair_with(const Routing& routing, const at::Tensor& input);

  WeightedRows of_expert(int64_t expert) const { return take(slots_.at(expert)); }
  /// The rows of all experts, each once.
  WeightedRows all() const;

 private:
  WeightedRows take(const at::Tensor& slots) const;

  at::Tensor rows_;
  /// For each slot. The first is (tokens, slots).
  at::Tensor experts_;
  at::Tensor weights_;
  int64_t slots_per_row_;
  bool knows_tokens_;
  /// By expert.
  std::vector<at::Tensor> slots_;
  /// The twin's input, and for each slot its row there, or -1.
  at::Tensor twin_rows_;
  at::Tensor twin_places_;
};

}  // namespace quip::model
