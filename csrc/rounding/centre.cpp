#include "rounding/centre.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "base/exact_math.h"
#include "rounding/drift.h"

namespace quip::rounding {
namespace {

at::Tensor wide(const at::Tensor& values) { return values.to(at::kDouble); }

}  // namespace

double offset_over_spread(const Moments& inputs, const at::Tensor& centre,
                          const at::Tensor& in_scale) {
  const at::Tensor gains = wide(in_scale);
  const at::Tensor mean = gains * inputs.mean;
  const at::Tensor direction = gains * centre;
  const at::Tensor offset = mean - at::dot(mean, direction) * direction;
  const auto spread = (gains.square() * inputs.covariance.diagonal()).sum().item<double>();
  return spread > 0 ? offset.square().sum().item<double>() / spread : 0;
}

// The kernels' int8 error grows with what the centre leaves of the mean. Where that would exceed
// the inputs' spread, the centre is the sum of two storable vectors.
at::Tensor choose_centre(const Moments& inputs, const at::Tensor& in_scale) {
  const at::Tensor exact =
      (inputs.mean / (wide(in_scale) * inputs.mean).norm(2, 0, true)).nan_to_num_(0, 0, 0);
  const at::Tensor coarse = storable(exact);
  return offset_over_spread(inputs, coarse, in_scale) <= 1 ? coarse
                                                           : coarse + storable(exact - coarse);
}

Rest::Rest(const Moments& inputs, const at::Tensor& share_weights)
    : inputs_(inputs),
      weights_(share_weights.defined() ? share_weights : at::zeros_like(inputs.mean)) {
  // In float64, or a large mean would drown what is left of it.
  const at::Tensor mean = wide(inputs.mean);
  mean_share_ = at::dot(mean, wide(weights_)).item<double>();
  const at::Tensor with_share = wide(at::mv(inputs.covariance, weights_));
  const auto share_variance = at::dot(with_share, wide(weights_)).item<double>();
  const double energy = share_variance + mean_share_ * mean_share_;
  inverse_energy_ = energy > 0 ? 1 / energy : 0;
  typical_ = (with_share + mean_share_ * mean) * inverse_energy_;
  // It is mean − mean_share typical, in a form that gives exact zeros for inputs that do not vary.
  mean_ = energy > 0 ? as_float32((share_variance * mean - mean_share_ * with_share) / energy)
                     : inputs.mean;
}

// With P = I − typical weightsᵀ, it is P covariance Pᵀ + mean meanᵀ: a change of rank three.
at::Tensor Rest::hessian(const at::Tensor& covariance) const {
  const at::Tensor typical = as_float32(typical_);
  const at::Tensor with_share = at::mv(covariance, weights_);
  const at::Tensor removed = at::dot(with_share, weights_) / 2 * typical - with_share;
  at::Tensor result = at::addmm(covariance, at::stack({typical, removed, mean_}, 1),
                                at::stack({removed, typical, mean_}));
  // Where a few huge inputs cancel, their rounding errors are left, and must not go below zero.
  constexpr double kRoundingError = 1e-6;
  if (inverse_energy_ > 0)
    result.diagonal().clamp_min_(0).add_(covariance.diagonal().abs(), kRoundingError);
  return result;
}

at::Tensor Rest::second_moment_with(const at::Tensor& covariance, const at::Tensor& mean) const {
  at::Tensor result = covariance.addr(at::mv(covariance, weights_), as_float32(typical_), 1, -1);
  return mean.defined() ? result.addr_(mean, mean_) : result;
}

at::Tensor Rest::typical_drift() const {
  return as_float32(
      (wide(at::mv(inputs_.drift, weights_)) + mean_share_ * wide(inputs_.mean_drift)) *
      inverse_energy_);
}

void fit_centre_output(QuantizedMatrix& matrix, const at::Tensor& weight, const Moments& inputs) {
  const ExactMath exact;
  Transforms& transforms = matrix.transforms;
  const Rest rest(inputs, transforms.share_weights());
  const at::Tensor& typical = rest.typical_input();
  at::Tensor wanted = at::mv(weight, as_float32(typical));
  if (inputs.drift.defined()) {
    const at::Tensor drift = rest.typical_drift();
    // The centre has unit length after in_scale, so this is the size of a change to those weights.
    // It may be about as large as the rounding's own.
    const double most = std::max(std::sqrt(matrix.bands.at(0).coding.distortion), 0.05);
    wanted += tempered(inputs.drift_at == DriftAt::kInputs ? at::mv(weight, drift) : drift,
                       most * (weight.norm(2, 0) / transforms.in_scale).norm());
  }

  QuantizedMatrix codes = matrix;
  codes.transforms.centre = codes.transforms.centre_output = codes.transforms.bias = at::Tensor();
  wanted -= codes.forward(as_float32(typical - transforms.centre).unsqueeze(0))[0];
  const at::Tensor& scale = transforms.out_scale;
  transforms.centre_output =
      scale.defined() ? (wanted / scale).masked_fill_(scale == 0, 0) : wanted;
}

}  // namespace quip::rounding
