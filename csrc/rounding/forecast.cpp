#include "rounding/forecast.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/exact_math.h"
#include "rounding/problem.h"
#include "rounding/trial.h"

namespace quip::rounding {
namespace {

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
  const RowErrors errors = shape_noise(draw_noise(problem.transforms, problem.generator),
                                       problem.hessian, problem.transforms, problem.recipe);
  const at::Tensor sizes = row_sizes(problem);

  Transforms transforms = problem.transforms;
  transforms.row_scale = at::zeros({transforms.output.width()}, sizes.options());
  if (recipe.min_max) transforms.row_zero = transforms.row_scale;
  if (problem.nonzero_rows.defined()) transforms.out_scale = problem.nonzero_rows;
  if (recipe.centre) transforms.centre_output = sizes;
  if (bias.defined()) transforms.bias = sizes;
  return {.output_error = sizes * errors.loss(problem.hessian),
          .weight_error = sizes * errors.weights.square().mean(),
          .transforms = std::move(transforms)};
}

}  // namespace quip::rounding
