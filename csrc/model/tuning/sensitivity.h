// How the loss depends on each site's outputs, from backward passes through the dense model.
#pragma once

#include <quip/options.h>

#include <vector>

#include "model/job/plan.h"
#include "model/tuning/objective.h"

namespace quip::model::tuning {

/// Throws unless, on the first batch, the loss has a gradient at some site that is to be quantized.
void require_gradient(const Model& model, const Objective& objective);

/// The loss's curvature at one site, as mean squares of gradients. All is undefined for a site that
/// gets no gradient.
struct Curvature {
  /// [out_features]: twice the rise of the loss if that output gains noise of unit variance.
  at::Tensor of_outputs;
  /// [out_features], if the site is looked up: the same for noise in each weight of that row.
  at::Tensor of_rows;
  /// For each batch, [tokens]: the same for noise in all outputs of that token.
  std::vector<at::Tensor> of_tokens;
  /// G, (out_features, out_features), up to a factor. Only for a two-sided site.
  at::Tensor output_hessian;
};

/// An entry for each site.
std::vector<Curvature> curvatures(const Model& model, const Plan& plan, const Objective& objective,
                                  bool two_sided, const Job& job);

/// Weights in proportion to each token's curvature, raised to `power`.
TokenWeights token_weights(const std::vector<Curvature>& curvatures, const Survey& survey,
                           double power);

/// For each site, how much the loss would rise, to second order, if it alone were quantized.
std::vector<double> costs(const Model& model, const Objective& objective, const States& states,
                          const std::vector<size_t>& batches, const Options& options);

}  // namespace quip::model::tuning
