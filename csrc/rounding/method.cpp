#include "rounding/method.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/bands.h"
#include "base/exact_math.h"
#include "kernels/layer.h"
#include "rounding/centre.h"
#include "rounding/diagnostics.h"
#include "rounding/drift.h"
#include "rounding/fit.h"
#include "rounding/linear_algebra.h"
#include "rounding/problem.h"

namespace quip::rounding {
namespace {

/// tr(A H Aᵀ), estimated from evenly spaced rows if there are very many.
class ProxyLoss {
 public:
  explicit ProxyLoss(const at::Tensor& hessian) : half_(hessian.tril()) {
    half_.diagonal().mul_(0.5);
  }

  double operator()(const at::Tensor& matrix) const {
    constexpr int64_t kRows = 1024;
    const int64_t step = std::max<int64_t>(1, matrix.size(0) / kRows);
    const at::Tensor rows = row_major(matrix.slice(0, 0, matrix.size(0), step).t());
    const at::Tensor of_rows = lower_mm(half_, rows).mul_(rows).sum(0);
    return std::max(
        0.0, 2 * of_rows.mean(at::kDouble).item<double>() * static_cast<double>(matrix.size(0)));
  }

 private:
  /// H is this triangle plus its transpose, and each gives half the loss.
  at::Tensor half_;
};

/// What the codes of rows `begin` to `end` aim at, as (columns, rows), with the columns in the
/// Hessian's order.
at::Tensor rotated_target(const Problem& problem, const DampedHessian& hessian, int64_t begin,
                          int64_t end) {
  const Recipe& recipe = problem.recipe;
  const Transforms& transforms = problem.transforms;
  std::optional<ShrunkFit> shrunk_fit;
  if (problem.drift_noise.defined()) {
    shrunk_fit.emplace(hessian.matrix, hessian.ridge, hessian.factorization);
  }
  const auto target_of = [&](int64_t first, int64_t last) {
    at::Tensor target =
        hessian.in_order(rotate_weight(problem.coded_rows(first, last), transforms));
    if (!problem.drift.defined()) return target;
    const auto rotated = [&](const at::Tensor& drift) {
      const at::Tensor at_outputs = problem.drift_at == DriftAt::kOutputs
                                        ? drift.slice(0, first, last)
                                        : product(problem.weight.slice(0, first, last), drift);
      return hessian.in_order(rotate_covariance(at_outputs, transforms));
    };
    // A step towards the least-squares map from these inputs to the dense model's outputs.
    const at::Tensor covariance = rotated(problem.drift);
    const at::Tensor step = shrunk_fit ? (*shrunk_fit)(covariance, rotated(problem.drift_noise))
                                       : hessian.factorization.solve(covariance);
    constexpr double kMostChange = 0.7;  // of the weight
    return target.add_(tempered(step, kMostChange * target.norm()), recipe.drift);
  };
  if (recipe.rotate_outputs || recipe.balance) return target_of(begin, end);

  at::Tensor target = at::empty({transforms.input.width(), end - begin}, problem.weight.options());
  for_each_band(begin, end, band_rows(problem.weight), [&](int64_t first, int64_t last) {
    target.slice(1, first - begin, last - begin).copy_(target_of(first, last));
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

/// Rounds each band of rows, and sets the rows' scales. Empty if the recipe should give way to the
/// grid.
std::optional<Result> round_bands(Problem& problem, const OutputHessian& outputs) {
  Result result{.matrix = {.transforms = problem.transforms}};
  Transforms& transforms = result.matrix.transforms;
  std::vector<at::Tensor> scales;
  int64_t first = 0;
  for (const auto [rows, bits] : problem.bands()) {
    const Recipe recipe = problem.recipe.at_width(bits);
    DampedHessian rotated = rotate_hessian(problem.hessian, transforms, recipe);
    const Factorization& factorization = rotated.factorization;
    result.damping = rotated.damping;
    if (recipe.diagnostics && first == 0) {
      result.diagnostics = diagnose(problem.weight, problem.hessian, transforms, rotated);
    }
    const at::Tensor target = rotated_target(problem, rotated, first, first + rows);
    const auto encoder =
        make_encoder(std::exchange(rotated.matrix, {}), factorization, recipe, problem.generator);

    if (recipe.grid_if_better && grid_loses_less(target, factorization, *encoder, recipe))
      return {};
    const Fit fit = fit_codes(target, factorization, *encoder, recipe,
                              rotate_output_hessian(outputs, transforms), problem.output_damping);
    result.matrix.bands.push_back({recipe.coding(), target.size(1), fit.codes});
    scales.push_back(fit.row_scale);
    transforms.row_zero = fit.row_zero;
    first += rows;
  }
  transforms.row_scale = at::cat(scales);
  return result;
}

/// Empty if the recipe should give way to the grid.
std::optional<Result> attempt(const at::Tensor& dense_weight, const at::Tensor& dense_bias,
                              const Moments& inputs, const Recipe& recipe, uint64_t seed,
                              const OutputHessian& outputs, const Transforms* shared) {
  Problem problem(dense_weight, inputs, recipe, seed, outputs, shared);
  std::optional<Result> result = round_bands(problem, outputs);
  if (!result) return result;
  const at::Tensor& weight = problem.weight;
  QuantizedMatrix& matrix = result->matrix;
  Transforms& transforms = matrix.transforms;
  transforms.bias = as_float32(dense_bias);
  if (problem.nonzero_rows.defined()) transforms.out_scale = problem.nonzero_rows;
  if (recipe.centre) fit_centre_output(matrix, weight, inputs);
  at::Tensor rounded = matrix.dequantize();
  TORCH_CHECK_VALUE(
      all_finite(rounded),
      "quip: the squares of the weights and inputs must fit float32, got an overflow");

  const ProxyLoss proxy_loss(problem.hessian);
  const double signal = proxy_loss(weight);
  const double noise = proxy_loss(rounded.sub_(weight));
  if (result->diagnostics) result->diagnostics->proxy_loss = noise;
  // The kernels' error is about 1% of their input, which counts only if an offset rules that.
  const double offset =
      recipe.centre ? offset_over_spread(inputs, transforms.centre, transforms.in_scale) : 0;
  if (signal > 0) result->error = std::sqrt(noise / signal + (offset > 1 ? 1e-4 * offset : 0));
  return result;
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
  if (weight.numel() == 0 || weight.size(0) > kernels::kMaxRows ||
      weight.size(1) > kMaxInFeatures) {
    return c10::str("weight must have 1 to ", kernels::kMaxRows, " outputs and 1 to ",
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

Result quantize(const at::Tensor& weight, const at::Tensor& bias, const Moments& inputs,
                const Recipe& recipe, uint64_t seed, const OutputHessian& outputs,
                const Transforms* shared) {
  const ExactMath exact;
  // The grid never gives way, so there are at most two attempts.
  for (Recipe tried = recipe;; tried = on_the_grid(tried)) {
    if (std::optional<Result> result =
            attempt(weight, bias, inputs, tried, seed, outputs, shared)) {
      return *std::move(result);
    }
  }
}

}  // namespace quip::rounding
