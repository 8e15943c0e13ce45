#include "rounding/method.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/bands.h"
#include "base/exact_math.h"
#include "kernels/layer.h"
#include "rounding/diagnostics.h"
#include "rounding/fit.h"
#include "rounding/incoherence.h"
#include "rounding/triangular.h"

namespace quip::rounding {
namespace {

/// In float32, and laid out as a new tensor is. BLAS adds in another order if it is not.
at::Tensor plain(const at::Tensor& weight) {
  constexpr uintptr_t kAlignment = 64;
  const at::Tensor result = weight.detach().to(at::kFloat).contiguous();
  return reinterpret_cast<uintptr_t>(result.data_ptr()) % kAlignment == 0 ? result : result.clone();
}

/// E[a bᵀ], from cov(a, b) and the means, unless the recipe centres the inputs.
at::Tensor second_moment(const at::Tensor& covariance, const at::Tensor& mean_a,
                         const at::Tensor& mean_b, const Recipe& recipe) {
  return recipe.centre ? covariance : covariance.addr(mean_a, mean_b);
}

/// tr(A H Aᵀ), estimated from evenly spaced rows if there are very many.
class ProxyLoss {
 public:
  explicit ProxyLoss(const at::Tensor& hessian) : half_(hessian.tril()) {
    half_.diagonal().mul_(0.5);
  }

  double operator()(const at::Tensor& matrix) const {
    constexpr int64_t kRows = 4096;
    const int64_t step = std::max<int64_t>(1, matrix.size(0) / kRows);
    const at::Tensor rows = matrix.slice(0, 0, matrix.size(0), step).t().contiguous();
    const at::Tensor of_rows = lower_mm(half_, rows).mul_(rows).sum(0);
    return std::max(
        0.0, 2 * of_rows.mean(at::kDouble).item<double>() * static_cast<double>(matrix.size(0)));
  }

 private:
  /// H is this triangle plus its transpose, and each gives half the loss.
  at::Tensor half_;
};

at::Tensor dense_mean_output(const at::Tensor& weight, const at::Tensor& bias,
                             const Moments& inputs) {
  const at::Tensor& drift = inputs.mean_drift;
  const bool at_inputs = drift.defined() && inputs.drift_at == DriftAt::kInputs;
  at::Tensor product = at::mv(plain(weight), at_inputs ? inputs.mean + drift : inputs.mean);
  if (drift.defined() && !at_inputs) product += drift;
  return bias.defined() ? product + as_float32(bias) : product;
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
  return std::clamp(3 * inputs_per_token, 0.01, 1.0);
}

/// What the codes aim at, as (columns, rows), with the columns in the Hessian's order.
at::Tensor rotated_target(const at::Tensor& weight, const Moments& inputs,
                          const Transforms& transforms, const DampedHessian& hessian,
                          const Recipe& recipe) {
  const at::Tensor drift = recipe.drift > 0 && inputs.drift.defined()
                               ? second_moment(inputs.drift, inputs.mean_drift, inputs.mean, recipe)
                               : at::Tensor();
  const auto target_of = [&](int64_t first, int64_t last) {
    const at::Tensor rows = weight.slice(0, first, last);
    at::Tensor target = hessian.in_order(rotate_weight(rows, transforms));
    if (!drift.defined()) return target;
    const at::Tensor at_outputs =
        inputs.drift_at == DriftAt::kOutputs ? drift.slice(0, first, last) : at::mm(rows, drift);
    // A step towards the least-squares map from these inputs to the dense model's outputs.
    const at::Tensor covariance = hessian.in_order(rotate_covariance(at_outputs, transforms));
    return target.add_(hessian.factorization.solve(covariance), recipe.drift);
  };
  if (recipe.rotate_outputs || recipe.balance) return target_of(0, weight.size(0));

  at::Tensor target = at::empty({transforms.input.width(), weight.size(0)}, weight.options());
  for_each_band(0, weight.size(0), band_rows(weight), [&](int64_t first, int64_t last) {
    target.slice(1, first, last).copy_(target_of(first, last));
  });
  return target;
}

Recipe on_the_grid(Recipe recipe) {
  recipe.codebook = Codebook::kGrid;
  recipe.grid_if_better = false;
  return recipe;
}

/// The trellis feeds errors forward only every few columns, and pads a row to whole tiles. The grid
/// can therefore beat it under a nearly singular Hessian, and in a very narrow matrix.
bool grid_loses_less(const at::Tensor& target, const Factorization& hessian, const Encoder& encoder,
                     const Recipe& recipe) {
  const Recipe grid = on_the_grid(recipe);
  const double grid_loss = trial_loss(target, hessian, *make_encoder({}, hessian, grid, {}), grid);
  // The ranks round parts of one matrix, so they must agree.
  return !recipe.ranks.all(trial_loss(target, hessian, encoder, recipe) <= grid_loss);
}

/// Empty if the recipe should give way to the grid.
std::optional<Result> attempt(const at::Tensor& dense_weight, const at::Tensor& dense_bias,
                              const Moments& inputs, Recipe recipe, uint64_t seed,
                              const at::Tensor& output_hessian) {
  const at::Tensor weight = plain(dense_weight);
  const at::Tensor bias = as_float32(dense_bias);
  const at::Tensor hessian = second_moment(inputs.covariance, inputs.mean, inputs.mean, recipe);
  check_hessian(hessian);
  if (!recipe.damping) recipe.damping = choose_damping(hessian, inputs.tokens, recipe);

  at::Generator generator = at::detail::createCPUGenerator(seed);
  Transforms transforms =
      choose_transforms(weight, hessian, inputs.tokens, output_hessian, recipe, generator);
  DampedHessian rotated = rotate_hessian(hessian, transforms, recipe);
  const Factorization& factorization = rotated.factorization;
  std::optional<Diagnostics> diagnostics;
  if (recipe.diagnostics) diagnostics = diagnose(weight, hessian, transforms, rotated);
  const auto encoder =
      make_encoder(std::exchange(rotated.matrix, {}), factorization, recipe, generator);

  at::Tensor target = rotated_target(weight, inputs, transforms, rotated, recipe);
  if (recipe.grid_if_better && grid_loses_less(target, factorization, *encoder, recipe)) return {};
  Fit fit = fit_codes(std::exchange(target, {}), factorization, *encoder, recipe,
                      output_hessian.defined() ? rotate_output_hessian(output_hessian, transforms)
                                               : output_hessian);
  transforms.row_scale = std::move(fit.row_scale);
  transforms.row_zero = std::move(fit.row_zero);
  transforms.bias = bias;
  QuantizedMatrix matrix{recipe.coding(), std::move(fit.codes), std::move(transforms)};
  at::Tensor rounded = matrix.dequantize();
  TORCH_CHECK_VALUE(
      all_finite(rounded),
      "quip: the squares of the weights and inputs must fit float32, got an overflow");
  if (recipe.centre) {
    const at::Tensor& centre = matrix.transforms.centre = storable(inputs.mean);
    matrix.transforms.bias =
        dense_mean_output(weight, bias, inputs) - at::mv(rounded, inputs.mean - centre);
  }

  const ProxyLoss proxy_loss(hessian);
  const double signal = proxy_loss(weight);
  const double noise = proxy_loss(rounded.sub_(weight));
  if (diagnostics) diagnostics->proxy_loss = noise;
  const auto error = signal > 0 ? std::optional(std::sqrt(noise / signal)) : std::nullopt;
  return Result{std::move(matrix), error, rotated.damping, std::move(diagnostics)};
}

}  // namespace

std::string obstacle(const at::Tensor& weight) {
  if (weight.dim() != 2 || weight.layout() != at::kStrided || weight.is_meta()) {
    return "weight must be an ordinary matrix with data";
  }
  if (!is_real(weight)) {
    return c10::str("weight must be float32, bfloat16, float16 or float64, got ",
                    weight.scalar_type());
  }
  if (weight.numel() == 0 || weight.size(0) > kernels::kMaxWidth ||
      weight.size(1) > kMaxInFeatures) {
    return c10::str("weight must have 1 to ", kernels::kMaxWidth, " outputs and 1 to ",
                    kMaxInFeatures, " inputs, got shape ", weight.sizes());
  }
  return {};
}

void check_layer(const at::Tensor& weight, const at::Tensor& bias) {
  const ExactMath exact;
  const std::string reason = obstacle(weight);
  TORCH_CHECK_VALUE(reason.empty(), "quip: ", reason);
  TORCH_CHECK_VALUE(all_finite(weight), "quip: weight must be finite, got inf or NaN");
  if (!bias.defined()) return;
  TORCH_CHECK_VALUE(bias.sizes().equals({weight.size(0)}), "quip: bias must have shape [",
                    weight.size(0), "], got ", bias.sizes());
  TORCH_CHECK_VALUE(bias.device() == weight.device(),
                    "quip: bias must be on the device of weight, ", weight.device(), ", got ",
                    bias.device());
  check_real(bias, "bias");
  // A bias of minus infinity is a common way to ban an output.
  TORCH_CHECK_VALUE(!bias.isnan().any().item<bool>(), "quip: bias must hold numbers, got NaN");
}

void centre(QuantizedMatrix& matrix, const at::Tensor& weight, const at::Tensor& bias,
            const Moments& inputs) {
  const ExactMath exact;
  matrix.transforms.centre = storable(inputs.mean);
  matrix.transforms.bias.reset();
  matrix.transforms.bias =
      dense_mean_output(weight, bias, inputs) - matrix.forward(inputs.mean.unsqueeze(0))[0];
}

Result quantize(const at::Tensor& weight, const at::Tensor& bias, const Moments& inputs,
                const Recipe& recipe, uint64_t seed, const at::Tensor& output_hessian) {
  const ExactMath exact;
  // The grid never gives way, so there are at most two attempts.
  for (Recipe tried = recipe;; tried = on_the_grid(tried)) {
    if (std::optional<Result> result = attempt(weight, bias, inputs, tried, seed, output_hessian)) {
      return *std::move(result);
    }
  }
}

}  // namespace quip::rounding
