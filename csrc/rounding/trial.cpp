#include "rounding/trial.h"

#include <ATen/ATen.h>

#include <cmath>
#include <limits>

#include "base/interrupt.h"
#include "rounding/incoherence.h"
#include "rounding/linear_algebra.h"

namespace quip::rounding {
namespace {

constexpr double kLeastDamping = 0.01;
constexpr double kMostDamping = 3;
constexpr double kDampingStep = 3;
constexpr double kPowers[] = {0.15, 0.7};

/// Real inputs differ from calibration's more than its halves do from each other. So heavier
/// damping is taken even if it loses a little, and any other change must gain a little.
constexpr double kMargin = 1.01;

}  // namespace

at::Tensor draw_noise(const Transforms& transforms, at::Generator& generator) {
  constexpr int64_t kDraws = 128;
  return at::randn({transforms.input.width(), kDraws}, generator, at::dtype(at::kFloat))
      .to(transforms.in_scale.device());
}

double RowErrors::loss(const at::Tensor& hessian) const {
  return (product(hessian, weights) * weights).sum(0).mean(at::kDouble).item<double>();
}

RowErrors shape_noise(const at::Tensor& noise, const at::Tensor& hessian,
                      const Transforms& transforms, const Recipe& recipe) {
  RowErrors errors{noise};
  if (recipe.rounding.feedback != Feedback::kNone) {
    // The order of the columns makes little difference, and the grid's needs no undoing.
    Recipe in_order = recipe;
    in_order.codebook = Codebook::kGrid;
    const at::Tensor feedback =
        rotate_hessian(hessian, transforms, in_order).factorization.feedback();
    errors.weights = noise.clone();
    solve_in_place(feedback, /*is_upper=*/false, errors.weights);
    errors.fed_back = (errors.weights - noise).square().mean().item<double>();
  }
  errors.weights =
      transforms.input.apply_transposed(errors.weights) * transforms.in_scale.unsqueeze(1);
  return errors;
}

Settings search_settings(Settings start, const Moments& inputs, const Transforms& transforms,
                         const Rescaling* rescaling, const Recipe& recipe,
                         at::Generator& generator) {
  if (!inputs.covariance_noise.defined() || (recipe.damping && rescaling == nullptr)) return start;
  const auto at_power = [&](double power) {
    Transforms tried = transforms;
    if (rescaling != nullptr) tried.in_scale = tried.in_scale * rescaling->scales(power);
    return tried;
  };
  Transforms centred = at_power(start.power);
  if (recipe.centre) centred.centre = choose_centre(inputs, centred.in_scale);
  const Rest rest(inputs, recipe.centre ? centred.share_weights() : at::Tensor());
  const at::Tensor fitted = rest.hessian(inputs.half_covariance(0));
  const at::Tensor held_out = rest.hessian(inputs.half_covariance(1));
  const at::Tensor noise = draw_noise(transforms, generator);
  const double distortion = recipe.at_width(recipe.bits).coding().distortion;

  const auto loss_of = [&](const Settings& settings) {
    InterruptScope::check();
    Recipe damped = recipe;
    damped.damping = settings.damping;
    const Transforms tried = at_power(settings.power);
    const RowErrors errors = shape_noise(noise, fitted, tried, damped);
    // The noise is a share of the targets' variance, to which the feedback adds the noise again.
    const double kept = 1 - distortion * errors.fed_back;
    const double energy = rescaling != nullptr ? rescaling->weight_energy(tried.in_scale) : 1;
    return kept > 0 ? errors.loss(held_out) * energy / kept
                    : std::numeric_limits<double>::infinity();
  };
  Settings best = start;
  double best_loss = loss_of(best);
  const auto take = [&](const Settings& tried, double allowance) {
    const double loss = loss_of(tried);
    // The ranks round parts of one matrix, so they must agree.
    if (!recipe.ranks.all(loss < best_loss * allowance || std::isinf(best_loss))) return false;
    best = tried;
    best_loss = loss;
    return true;
  };
  const auto walk = [&](double step, double allowance) {
    for (;;) {
      const double damping = std::clamp(best.damping * step, kLeastDamping, kMostDamping);
      if (damping == best.damping || !take({damping, best.power}, allowance)) return;
    }
  };
  if (!recipe.damping && recipe.rounding.feedback != Feedback::kNone) {
    walk(kDampingStep, kMargin);
    if (best.damping == start.damping) walk(1 / kDampingStep, 1 / kMargin);
  }
  if (rescaling == nullptr) return best;
  for (const double power : kPowers) take({best.damping, power}, 1 / kMargin);
  return best;
}

}  // namespace quip::rounding
