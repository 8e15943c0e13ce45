#include "rounding/drift.h"

#include <ATen/ATen.h>

namespace quip::rounding {
namespace {

/// In units of the Hessian's mean eigenvalue.
constexpr double kBroadRidge = 4;

at::Tensor row_dots(const at::Tensor& a, const at::Tensor& b) {
  return (a * b).sum(0).to(at::kDouble);
}

at::Tensor share(const at::Tensor& part, const at::Tensor& whole) {
  return (part / whole).nan_to_num_(0).clamp_(0, 1);
}

}  // namespace

at::Tensor tempered(const at::Tensor& step, const at::Tensor& most) {
  const at::Tensor excess = step.to(at::kDouble).norm() / most;
  return step * (1 + excess.pow(4)).reciprocal_().nan_to_num_(0).to(at::kFloat);
}

ShrunkFit::ShrunkFit(const at::Tensor& damped, double ridge, const Factorization& factorization)
    : full_{factorization, ridge}, broad_(full_) {
  const double more = kBroadRidge * damped.diagonal().mean().item<double>();
  const at::Tensor stiffer = damped.clone();
  stiffer.diagonal().add_(more);
  if (const auto stiff = Factorization::of(stiffer)) broad_ = {*stiff, ridge + more};
}

// A fit b lowers the squared error on new tokens by 2 b·c − bᵀ H b, where c is the true covariance.
// b·c is the product with the measured covariance, less what the same fit finds in noise alone.
// That gain is maximised over b = x broad + y rest, with x and y from 0 to 1.
at::Tensor ShrunkFit::operator()(const at::Tensor& covariance, const at::Tensor& noise) const {
  const at::Tensor full = full_.factorization.solve(covariance);
  const at::Tensor broad = broad_.factorization.solve(covariance);
  const at::Tensor rest = full - broad;
  const auto found_in_noise = [&](const Regression& regression) {
    return regression.factorization.half_solve(noise).square_().sum(0).to(at::kDouble);
  };
  const at::Tensor broad_noise = found_in_noise(broad_);
  const at::Tensor rest_noise = found_in_noise(full_) - broad_noise;
  const at::Tensor broad_signal = row_dots(broad, covariance) - broad_noise;
  const at::Tensor rest_signal = row_dots(rest, covariance) - rest_noise;

  // H b is the covariance less ridge b, so no product with H is needed.
  const at::Tensor h_rest = broad_.ridge * broad - full_.ridge * full;
  const at::Tensor broad_size = row_dots(broad, covariance - broad_.ridge * broad);
  const at::Tensor rest_size = row_dots(rest, h_rest);
  const at::Tensor overlap = row_dots(broad, h_rest);

  const at::Tensor joint = share(broad_size * rest_signal - overlap * broad_signal,
                                 broad_size * rest_size - overlap.square());
  const at::Tensor x = share(broad_signal - joint * overlap, broad_size);
  const at::Tensor y = share(rest_signal - x * overlap, rest_size);
  return broad * x.to(at::kFloat) + rest * y.to(at::kFloat);
}

}  // namespace quip::rounding
