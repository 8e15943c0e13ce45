#include "rounding/incoherence.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "rounding/codebooks/encoder.h"
#include "rounding/linear_algebra.h"
#include "rounding/rescaling.h"

namespace quip::rounding {
namespace {

at::Tensor random_signs(const at::Tensor& like, at::Generator& generator) {
  return at::randint(2, like.sizes(), generator, at::dtype(at::kFloat))
      .mul_(2)
      .sub_(1)
      .to(like.device());
}

at::Tensor rotate_outputs(const at::Tensor& matrix, const Transforms& transforms) {
  const at::Tensor& scale = transforms.out_scale;
  return transforms.output.dual().apply(scale.defined() ? matrix / scale.unsqueeze(1) : matrix);
}

/// R S H S Rᵀ, where S is `scale`, or undefined for none. `order`, if defined, reorders it.
at::Tensor conjugate(const at::Tensor& hessian, const at::Tensor& scale, const Rotation& rotation,
                     const at::Tensor& order = {}) {
  if (!scale.defined() && rotation.factors.empty() && !order.defined()) return hessian.clone();
  const auto from_the_left = [&](const at::Tensor& matrix) {
    const at::Tensor rotated =
        rotation.apply(scale.defined() ? matrix * scale.unsqueeze(1) : matrix);
    return order.defined() ? rotated.index_select(0, order) : rotated;
  };
  return from_the_left(row_major(from_the_left(hessian).t())).contiguous();
}

/// Returns what it added to the diagonal.
double damp_in_place(const at::Tensor& hessian, double damping) {
  const auto mean = hessian.diagonal().mean().item<double>();
  // Inputs that never vary say nothing, and plain rounding is the answer.
  const double ridge = mean > 0 ? damping * mean : 1.0;
  hessian.diagonal().add_(ridge);
  return ridge;
}

}  // namespace

Transforms draw_transforms(const at::Tensor& weight, const Recipe& recipe,
                           at::Generator& generator) {
  Transforms transforms;
  const auto draw = [&](int64_t features, Factors kind) {
    return draw_rotation(features, kind, recipe.permute, generator, weight.device(),
                         recipe.factor_count);
  };
  transforms.input = draw(weight.size(1), recipe.input_factors());
  transforms.output = draw(weight.size(0), recipe.output_factors());

  if (recipe.balance) transforms.out_scale = balancing_scales(weight);
  transforms.in_scale = recipe.input_factors() == Factors::kFlat
                            ? random_signs(weight[0], generator)
                            : at::ones_like(weight[0]);
  if (recipe.output_factors() == Factors::kFlat) {
    const at::Tensor signs = random_signs(weight.select(1, 0), generator);
    transforms.out_scale = recipe.balance ? transforms.out_scale * signs : signs;
  }
  return transforms;
}

at::Tensor rotate_weight(const at::Tensor& weight, const Transforms& transforms) {
  const at::Tensor rows = rotate_outputs(weight / transforms.in_scale, transforms);
  return row_major(transforms.input.dual().apply(rows.t()));
}

at::Tensor rotate_covariance(const at::Tensor& covariance, const Transforms& transforms) {
  return transforms.input.apply(rotate_outputs(covariance * transforms.in_scale, transforms).t());
}

OutputHessian rotate_output_hessian(const OutputHessian& outputs, const Transforms& transforms) {
  const bool changes = transforms.out_scale.defined() || !transforms.output.factors.empty();
  if (!outputs.matrix.defined() || !changes) return outputs;
  return {conjugate(outputs.matrix, transforms.out_scale, transforms.output), outputs.tokens};
}

DampedHessian rotate_hessian(const at::Tensor& hessian, const Transforms& transforms,
                             const Recipe& recipe) {
  // Padding has no variance, so a padded Hessian needs damping after the rotation in any case.
  const bool padded = transforms.input.width() > transforms.input.features;
  constexpr double kLeastExtraDamping = 1e-5;
  constexpr double kMostDamping = 1e4;
  at::Tensor order = column_order(recipe.codebook, transforms.input.width());
  if (order.defined()) order = order.to(hessian.device());
  double damping = recipe.damping.value_or(0);
  while (damping <= kMostDamping) {
    at::Tensor rotated = recipe.damp_first ? hessian.clone() : hessian;
    if (recipe.damp_first) damp_in_place(rotated, damping);
    rotated = conjugate(rotated, transforms.in_scale, transforms.input, order);
    const double ridge = !recipe.damp_first || padded ? damp_in_place(rotated, damping) : 0;
    if (auto factorization = Factorization::of(rotated)) {
      return {std::move(rotated), *std::move(factorization), damping, order, ridge};
    }
    damping = std::max(10 * damping, kLeastExtraDamping);
  }
  TORCH_CHECK_VALUE(false,
                    "quip: hessian must be positive semidefinite, got one that a damping of ",
                    kMostDamping, " does not make definite");
}

}  // namespace quip::rounding
