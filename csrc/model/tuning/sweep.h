// The reverse sweep: the batches go forward through the dense model and then back, side by side and
// a block at a time. Only the blocks' inputs are kept in between, and a block's sums are handed
// over before the next one's begin. So memory is flat in depth, and each weight is read twice.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "model/job/plan.h"
#include "model/tuning/objective.h"
#include "rounding/two_sided.h"

namespace quip::model::tuning {

/// The share of the mean weight that every token has besides its own.
inline constexpr double kLeastTokenWeight = 0.1;

/// The loss's curvature at one site, as mean squares of gradients. All is undefined for a site that
/// gets no gradient.
struct Curvature {
  /// [out_features]: twice the rise of the loss if that output gains noise of unit variance. For
  /// a stack it covers every expert's outputs, and the noise has the mean square of the inputs.
  at::Tensor of_outputs;
  /// [out_features], if the site is looked up: the same for noise in each weight of that row.
  at::Tensor of_rows;
  /// For each of this rank's batches in the sweep, [tokens]: the same for noise in all outputs of
  /// that token.
  std::vector<at::Tensor> of_tokens;
};

/// What the sweep has found at one site, on all ranks.
struct Swept {
  Curvature curvature;
  /// G, up to a factor. Only for a two-sided site.
  rounding::OutputHessian outputs;
  /// For a forecast: the inputs, with each token counted by its curvature.
  std::optional<rounding::Moments> weighted_inputs;
  /// What a partial survey lacks for a site that is looked up.
  std::optional<rounding::Moments> early_inputs;
};

struct SweepSettings {
  bool by_blocks = false;
  bool two_sided = false;
  /// Whether tokens with large gradients count for less in G.
  bool tempers = false;
  bool forecasts = false;
};

/// Calls `on_site` once for each site that is to be quantized, in the same order on every rank.
void sweep(const Model& model, const Survey& survey, const Plan& plan, const Job& job,
           const Objective& objective, const SweepSettings& settings,
           const std::function<void(size_t site, const Swept& found)>& on_site);

}  // namespace quip::model::tuning
