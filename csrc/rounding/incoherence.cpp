#include "rounding/incoherence.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "base/exact_math.h"
#include "rounding/codebooks/encoder.h"

namespace quip::rounding {
namespace {

/// `energy` over its typical value, held above zero so that a dead channel divides nothing by it.
at::Tensor relative(const at::Tensor& energy) {
  const at::Tensor alive = energy.masked_select(energy > 0);
  if (alive.numel() == 0) return at::ones_like(energy);
  return (energy / alive.median()).clamp_min(1e-4);
}

at::Tensor squared_norms(const at::Tensor& matrix, int64_t dim) {
  return matrix.norm(2, dim).to(at::kDouble).square();
}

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

/// R S H S Rᵀ, where S is `scale`, or undefined for none.
at::Tensor conjugate(const at::Tensor& hessian, const at::Tensor& scale, const Rotation& rotation) {
  const at::Tensor scaled = scale.defined() ? (hessian * scale).mul_(scale.unsqueeze(1)) : hessian;
  return rotation.apply(rotation.apply(scaled).t()).contiguous();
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

Transforms choose_transforms(const at::Tensor& weight, const at::Tensor& hessian, int64_t tokens,
                             const at::Tensor& output_hessian, const Recipe& recipe,
                             at::Generator& generator) {
  Transforms transforms;
  const auto draw = [&](int64_t features, Factors kind) {
    return draw_rotation(features, kind, recipe.permute, generator, weight.device(),
                         recipe.factor_count);
  };
  transforms.input = draw(weight.size(1), recipe.input_factors());
  transforms.output = draw(weight.size(0), recipe.output_factors());

  at::Tensor balanced = weight;
  if (recipe.balance) {
    // The rotation spreads error evenly over the outputs, which would drown the small ones.
    transforms.out_scale = storable(relative(squared_norms(weight, 1)).pow(0.25));
    balanced = weight / transforms.out_scale.unsqueeze(1);
  } else if (output_hessian.defined()) {
    balanced = weight * relative(output_hessian.diagonal()).sqrt().unsqueeze(1);
  }

  at::Tensor variance = hessian.diagonal().to(at::kDouble);
  if (recipe.damp_first) {
    variance = variance + recipe.damping.value_or(0) * variance.mean();
  } else {
    // An input that a few tokens left quiet may be loud later, and must not be given all the error.
    constexpr double kTokensOfDoubt = 16;
    variance = relative(variance) + kTokensOfDoubt / static_cast<double>(tokens);
  }
  const at::Tensor importance = relative(variance).pow(recipe.constants().variance_power);
  transforms.in_scale =
      recipe.rescale ? storable((relative(squared_norms(balanced, 0)) / importance).pow(0.25))
                     : at::ones_like(weight[0]);

  if (recipe.input_factors() == Factors::kFlat) {
    transforms.in_scale *= random_signs(transforms.in_scale, generator);
  }
  if (recipe.output_factors() == Factors::kFlat) {
    const at::Tensor signs = random_signs(weight.select(1, 0), generator);
    transforms.out_scale = recipe.balance ? transforms.out_scale * signs : signs;
  }
  return transforms;
}

at::Tensor rotate_weight(const at::Tensor& weight, const Transforms& transforms) {
  const at::Tensor rows = rotate_outputs(weight / transforms.in_scale, transforms);
  return transforms.input.dual().apply(rows.t()).contiguous();
}

at::Tensor rotate_covariance(const at::Tensor& covariance, const Transforms& transforms) {
  return transforms.input.apply(rotate_outputs(covariance * transforms.in_scale, transforms).t());
}

at::Tensor rotate_output_hessian(const at::Tensor& hessian, const Transforms& transforms) {
  return conjugate(hessian, transforms.out_scale, transforms.output);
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
    rotated = conjugate(rotated, transforms.in_scale, transforms.input);
    const double ridge = !recipe.damp_first || padded ? damp_in_place(rotated, damping) : 0;
    if (order.defined()) rotated = rotated.index_select(0, order).index_select(1, order);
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
