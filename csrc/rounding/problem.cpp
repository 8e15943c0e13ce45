#include "rounding/problem.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <utility>

#include "base/exact_math.h"

namespace quip::rounding {
namespace {

/// E[a bᵀ], from cov(a, b) and the means, unless the recipe centres the inputs.
at::Tensor second_moment(const at::Tensor& covariance, const at::Tensor& mean_a,
                         const at::Tensor& mean_b, const Recipe& recipe) {
  return recipe.centre ? covariance : covariance.addr(mean_a, mean_b);
}

double choose_damping(const at::Tensor& hessian, int64_t tokens, const Recipe& recipe) {
  if (recipe.tied) {
    // Adds the median variance, because a few huge inputs rule the mean.
    const auto mean = hessian.diagonal().mean().item<double>();
    return mean > 0 ? hessian.diagonal().median().item<double>() / mean : 1;
  }
  // The fewer tokens there are for each input, the less the Hessian's small eigenvalues mean.
  const double inputs_per_token =
      static_cast<double>(hessian.size(0)) / static_cast<double>(tokens);
  return std::clamp(recipe.constants().damping_per_input * inputs_per_token, 0.01, 1.0);
}

/// Gradients have heavy tails, so their Hessian needs more tokens than that of the inputs.
double choose_output_damping(int64_t outputs, int64_t tokens, const Recipe& recipe) {
  if (!recipe.shrinks_fits) return 0.5;
  return std::clamp(12 * static_cast<double>(outputs) / static_cast<double>(tokens), 0.1, 2.0);
}

/// Zero if a few huge rows rule the mean, so that taking it off would enlarge most others.
at::Tensor choose_mean_row(const at::Tensor& weight) {
  const at::Tensor mean = storable(weight.mean(0));
  const at::Tensor savings = 2 * at::mv(weight, mean) - mean.square().sum();
  return savings.median().item<double>() > 0 ? mean : at::zeros_like(mean);
}

}  // namespace

at::Tensor plain_float32(const at::Tensor& weight) {
  constexpr uintptr_t kAlignment = 64;
  const at::Tensor result = weight.detach().to(at::kFloat).contiguous();
  return reinterpret_cast<uintptr_t>(result.data_ptr()) % kAlignment == 0 ? result : result.clone();
}

Problem::Problem(const at::Tensor& dense_weight, const Moments& inputs, Recipe given, uint64_t seed,
                 const at::Tensor& output_hessian)
    : recipe(std::move(given)),
      generator(at::detail::createCPUGenerator(seed)),
      weight(plain_float32(dense_weight)),
      hessian(second_moment(inputs.covariance, inputs.mean, inputs.mean, recipe)),
      drift_at(inputs.drift_at),
      output_damping(choose_output_damping(weight.size(0), inputs.tokens, recipe)) {
  check_hessian(hessian);
  if (!recipe.damping) recipe.damping = choose_damping(hessian, inputs.tokens, recipe);
  if (recipe.drift > 0 && inputs.drift.defined()) {
    drift = second_moment(inputs.drift, inputs.mean_drift, inputs.mean, recipe);
    if (recipe.shrinks_fits) drift_noise = inputs.drift_noise;
  }
  const at::Tensor mean_row = recipe.bands.empty() ? at::Tensor() : choose_mean_row(weight);
  transforms = choose_transforms(mean_row.defined() ? weight - mean_row : weight, hessian,
                                 inputs.tokens, output_hessian, recipe, generator);
  transforms.mean_row = mean_row;
}

std::vector<Band> Problem::bands() const {
  return recipe.bands.empty() ? std::vector<Band>{{weight.size(0), recipe.bits}} : recipe.bands;
}

at::Tensor Problem::coded_rows(int64_t first, int64_t last) const {
  const at::Tensor rows = weight.slice(0, first, last);
  return transforms.mean_row.defined() ? rows - transforms.mean_row : rows;
}

}  // namespace quip::rounding
