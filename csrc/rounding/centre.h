// Takes the direction of the inputs' mean out of the codes' hands. The layer stays linear: a token
// holds a share of that direction, whose output is stored exactly, and the codes get the rest.
#pragma once

#include <ATen/core/Tensor.h>

#include "rounding/quantized_matrix.h"
#include "rounding/statistics.h"

namespace quip::rounding {

/// The inputs' mean, at unit length after `in_scale`, in values that can be stored.
at::Tensor choose_centre(const Moments& inputs, const at::Tensor& in_scale);

/// What is left of the inputs' mean after the centre, over their spread, as the kernels scale both.
/// Squared, and 0 for inputs that do not vary.
double offset_over_spread(const Moments& inputs, const at::Tensor& centre,
                          const at::Tensor& in_scale);

/// The part of the inputs that their shares of the centre do not predict. Only that is left to the
/// codes, since the centre's output is fitted to all that the shares do predict.
class Rest {
 public:
  /// Without `share_weights` it is the inputs whole. `inputs` must outlive it.
  Rest(const Moments& inputs, const at::Tensor& share_weights);

  /// E[rest restᵀ], if the inputs' covariance is this one.
  at::Tensor hessian(const at::Tensor& covariance) const;
  /// E[d restᵀ], from cov(d, x) and E[d], which is zero if undefined.
  at::Tensor second_moment_with(const at::Tensor& covariance, const at::Tensor& mean = {}) const;

  /// The input, and the drift, that a share of one predicts. The first is in float64.
  const at::Tensor& typical_input() const { return typical_; }
  at::Tensor typical_drift() const;

 private:
  const Moments& inputs_;
  at::Tensor weights_;
  at::Tensor typical_;
  at::Tensor mean_;
  double mean_share_ = 0;
  /// 1 / E[share²], or 0 if no token has a share.
  double inverse_energy_ = 0;
};

/// Sets the centre's output so that, on `inputs`, the layer is nearest to the dense model's.
/// `weight` is in float32.
void fit_centre_output(QuantizedMatrix& matrix, const at::Tensor& weight, const Moments& inputs);

}  // namespace quip::rounding
