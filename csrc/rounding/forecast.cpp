#include "rounding/forecast.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/exact_math.h"
#include "rounding/problem.h"

namespace quip::rounding {
namespace {

/// (in_features, draws): errors that a row would have if each rounding added unit variance.
at::Tensor draw_errors(Problem& problem) {
  constexpr int64_t kDraws = 256;
  const Transforms& transforms = problem.transforms;
  at::Tensor errors =
      at::randn({transforms.input.width(), kDraws}, problem.generator, at::dtype(at::kFloat))
          .to(problem.weight.device());
  if (problem.recipe.rounding.feedback != Feedback::kNone) {
    // The order of the columns makes little difference, and the grid's needs no undoing.
    Recipe in_order = problem.recipe;
    in_order.codebook = Codebook::kGrid;
    const DampedHessian hessian = rotate_hessian(problem.hessian, transforms, in_order);
    errors = at::linalg_solve_triangular(hessian.factorization.feedback(), errors, /*upper=*/false,
                                         /*left=*/true, /*unitriangular=*/true);
  }
  return transforms.input.apply_transposed(errors) * transforms.in_scale.unsqueeze(1);
}

/// The mean square of what each row's codes stand for, to which their error is proportional.
at::Tensor row_sizes(const Problem& problem) {
  const Transforms& transforms = problem.transforms;
  at::Tensor sizes = at::empty({problem.weight.size(0)}, problem.weight.options());
  for_each_band(0, sizes.size(0), band_rows(problem.weight), [&](int64_t first, int64_t last) {
    sizes.slice(0, first, last)
        .copy_((problem.coded_rows(first, last) / transforms.in_scale).square_().sum(1));
  });
  sizes /= transforms.input.width();
  if (!problem.recipe.rotate_outputs && problem.recipe.range == 0) return sizes;
  // Rows that are rotated, or that share a scale, share their error.
  const at::Tensor gain =
      transforms.out_scale.defined() ? transforms.out_scale.square() : at::ones_like(sizes);
  return (sizes / gain).mean() * gain;
}

}  // namespace

Forecast forecast(const at::Tensor& weight, const at::Tensor& bias, const Moments& inputs,
                  const Recipe& recipe, uint64_t seed) {
  const ExactMath exact;
  Problem problem(weight, inputs, recipe, seed);
  const at::Tensor errors = draw_errors(problem);
  const at::Tensor sizes = row_sizes(problem);

  Transforms transforms = problem.transforms;
  transforms.row_scale = at::zeros({transforms.output.width()}, sizes.options());
  if (recipe.min_max) transforms.row_zero = transforms.row_scale;
  if (recipe.centre) transforms.centre = storable(inputs.mean);
  if (recipe.centre || bias.defined()) transforms.bias = sizes;
  return {.output_error = sizes * (at::mm(problem.hessian, errors) * errors).sum(0).mean(),
          .weight_error = sizes * errors.square().mean(),
          .transforms = std::move(transforms)};
}

}  // namespace quip::rounding
