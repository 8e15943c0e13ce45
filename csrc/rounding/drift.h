// The change in a layer's weights that cancels the error of the layers before it.
#pragma once

#include <ATen/core/Tensor.h>

#include "rounding/ldlq.h"

namespace quip::rounding {

/// A least-squares fit to a few thousand tokens is mostly noise, which does more harm on new tokens
/// than the rest does good. This keeps of each row's fit what can be expected to carry over.
class ShrunkFit {
 public:
  /// `damped` is H + ridge I, and `factorization` is that of `damped`.
  ShrunkFit(const at::Tensor& damped, double ridge, const Factorization& factorization);

  /// `covariance` (columns, rows) is that of the inputs with each row's drift, and `noise` is one
  /// draw of its sampling error. Without noise, the result is the damped fit itself.
  at::Tensor operator()(const at::Tensor& covariance, const at::Tensor& noise) const;

 private:
  /// A ridge regression: (H + ridge I)⁻¹ covariance.
  struct Regression {
    Factorization factorization;
    double ridge;
  };

  Regression full_;
  /// It fits only the directions of most variance, where the signal stands out most.
  Regression broad_;
};

/// `step`, which fades out once its norm passes `most`. Only inputs that are nearly silent in
/// calibration ask for so large a change of weights, and it would ruin the layer when they are not.
at::Tensor tempered(const at::Tensor& step, const at::Tensor& most);

}  // namespace quip::rounding
