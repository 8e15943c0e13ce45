#include "rounding/problem.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <utility>

#include "base/exact_math.h"
#include "rounding/trial.h"

namespace quip::rounding {
namespace {

/// In float32, and laid out as a new tensor is. BLAS adds in another order if it is not.
at::Tensor plain_float32(const at::Tensor& weight) {
  constexpr uintptr_t kAlignment = 64;
  const at::Tensor result = weight.detach().to(at::kFloat).contiguous();
  return reinterpret_cast<uintptr_t>(result.data_ptr()) % kAlignment == 0 ? result : result.clone();
}

/// An embedding needs a small plain error too. This adds the median variance, because a few huge
/// inputs rule the mean.
double tied_damping(const at::Tensor& hessian) {
  const auto mean = hessian.diagonal().mean().item<double>();
  return mean > 0 ? hessian.diagonal().median().item<double>() / mean : 1;
}

/// Where the search begins. The fewer tokens there are for each input, the less the Hessian's small
/// eigenvalues mean.
Settings first_settings(const Moments& inputs, const Recipe& recipe) {
  const double inputs_per_token =
      static_cast<double>(inputs.mean.size(0)) / static_cast<double>(inputs.tokens);
  return {recipe.damping.value_or(std::clamp(5 * inputs_per_token, 0.01, 1.0)),
          recipe.damp_first ? 1 : 0.4};
}

/// Gradients have heavy tails, so their Hessian needs more tokens than that of the inputs.
double choose_output_damping(const OutputHessian& outputs, const Moments& inputs,
                             const Recipe& recipe) {
  if (!recipe.shrinks_fits || !outputs.matrix.defined()) return 0.5;
  const auto tokens = static_cast<double>(outputs.tokens > 0 ? outputs.tokens : inputs.tokens);
  return std::clamp(12 * static_cast<double>(outputs.matrix.size(1)) / tokens, 0.1, 2.0);
}

/// Zero if a few huge rows rule the mean, so that taking it off would enlarge most others.
at::Tensor choose_mean_row(const at::Tensor& weight) {
  const at::Tensor mean = storable(weight.mean(0));
  const at::Tensor savings = 2 * at::mv(weight, mean) - mean.square().sum();
  return savings.median().item<double>() > 0 ? mean : at::zeros_like(mean);
}

/// How much each row counts in the rescaling, or undefined if all count alike.
at::Tensor row_gains(const Transforms& transforms, const OutputHessian& outputs,
                     const Recipe& recipe) {
  if (recipe.balance) return transforms.out_scale.reciprocal();
  return outputs.matrix.defined() ? relative(outputs.diagonal()).sqrt() : at::Tensor();
}

}  // namespace

Problem::Problem(const at::Tensor& dense_weight, const Moments& inputs, Recipe given, uint64_t seed,
                 const OutputHessian& outputs, const Transforms* shared)
    : recipe(std::move(given)),
      generator(at::detail::createCPUGenerator(seed)),
      weight(plain_float32(dense_weight)),
      drift_at(inputs.drift_at),
      output_damping(choose_output_damping(outputs, inputs, recipe)) {
  check_hessian(inputs.covariance);
  const at::Tensor mean_row = recipe.bands.empty() ? at::Tensor() : choose_mean_row(weight);
  if (mean_row.defined() && !weight.any(1).all().item<bool>())
    nonzero_rows = as_float32(weight.any(1));
  transforms = draw_transforms(weight, recipe, generator);
  transforms.mean_row = mean_row;

  if (shared != nullptr) {
    transforms.input = shared->input;
    transforms.in_scale = shared->in_scale;
  }

  std::optional<Rescaling> rescaling;
  if (recipe.rescale && shared == nullptr)
    rescaling.emplace(coded_rows(0, weight.size(0)), row_gains(transforms, outputs, recipe), inputs,
                      recipe);
  Settings settings = first_settings(inputs, recipe);
  if (!recipe.tied && !recipe.damp_first) {
    settings = search_settings(settings, inputs, transforms, rescaling ? &*rescaling : nullptr,
                               recipe, generator);
  }
  if (rescaling) transforms.in_scale *= rescaling->scales(settings.power);

  if (recipe.centre)
    transforms.centre =
        shared != nullptr ? shared->centre : choose_centre(inputs, transforms.in_scale);
  const Rest rest(inputs, recipe.centre ? transforms.share_weights() : at::Tensor());
  hessian = rest.hessian(inputs.covariance);
  TORCH_CHECK_VALUE(all_finite(hessian), "quip: hessian must be finite, got inf or NaN");
  recipe.damping = recipe.tied ? tied_damping(hessian) : settings.damping;
  if (recipe.drift > 0 && inputs.drift.defined()) {
    drift = rest.second_moment_with(inputs.drift, inputs.mean_drift);
    if (recipe.shrinks_fits && inputs.drift_noise.defined())
      drift_noise = rest.second_moment_with(inputs.drift_noise);
  }
}

std::vector<Band> Problem::bands() const {
  return recipe.bands.empty() ? std::vector<Band>{{weight.size(0), recipe.bits}} : recipe.bands;
}

at::Tensor Problem::coded_rows(int64_t first, int64_t last) const {
  const at::Tensor rows = weight.slice(0, first, last);
  return transforms.mean_row.defined() ? rows - transforms.mean_row : rows;
}

}  // namespace quip::rounding
