#include "rounding/rescaling.h"

#include <ATen/ATen.h>

#include "base/exact_math.h"
#include "rounding/centre.h"

namespace quip::rounding {
namespace {

constexpr double kLeastEnergy = 1e-4;

/// The median of those above zero, or 1 if there are none.
double typical(const at::Tensor& energy) {
  const at::Tensor alive = energy.masked_select(energy > 0);
  return alive.numel() == 0 ? 1 : alive.median().item<double>();
}

at::Tensor squared_norms(const at::Tensor& matrix, int64_t dim) {
  return matrix.norm(2, dim).to(at::kDouble).square();
}

}  // namespace

at::Tensor relative(const at::Tensor& energy) {
  return (energy / typical(energy)).clamp_min(kLeastEnergy);
}

at::Tensor balancing_scales(const at::Tensor& weight) {
  return storable(relative(squared_norms(weight, 1)).pow(0.25));
}

Rescaling::Rescaling(const at::Tensor& weight, const at::Tensor& row_gains, const Moments& inputs,
                     const Recipe& recipe) {
  const at::Tensor norms =
      squared_norms(row_gains.defined() ? weight * row_gains.unsqueeze(1) : weight, 0);
  const at::Tensor columns = norms / typical(norms);
  at::Tensor energy = inputs.mean.to(at::kDouble).square() + inputs.covariance.diagonal();
  // A column of zeros needs a size too: one at which its input adds next to nothing.
  const at::Tensor least =
      (kLeastEnergy * typical(columns * energy) / energy).clamp_max(kLeastEnergy * kLeastEnergy);
  constexpr double kWidestRange = 1e30;  // The scales, and their inverses, then fit float32.
  column_energy_ = recipe.damp_first ? relative(norms)
                                     : columns.maximum(least).clamp(1 / kWidestRange, kWidestRange);

  if (recipe.centre) {
    const at::Tensor scales = as_float32(column_energy_.sqrt());
    const Rest rest(inputs, scales * (scales * choose_centre(inputs, scales)));
    energy = rest.hessian(inputs.covariance).diagonal().to(at::kDouble);
  }
  if (recipe.damp_first) {
    importance_ = column_energy_ * relative(energy + recipe.damping.value_or(0) * energy.mean());
    return;
  }
  // An input that calibration left quiet may be loud later, so no column may get more than twice
  // the squared error of an even share. And a few tokens say little about which inputs are quiet.
  least_precision_ = 0.5;
  constexpr double kTokensOfDoubt = 16;
  importance_ = relative(relative(column_energy_ * energy) +
                         kTokensOfDoubt / static_cast<double>(inputs.tokens));
}

at::Tensor Rescaling::scales(double power) const {
  // A column's squared error is the mean of these over its own.
  const at::Tensor precision = importance_.pow(power / 2);
  return storable((column_energy_ / precision.maximum(least_precision_ * precision.mean())).sqrt());
}

double Rescaling::weight_energy(const at::Tensor& scales) const {
  return (column_energy_ / scales.to(at::kDouble).square()).mean().item<double>();
}

}  // namespace quip::rounding
