#include "format/random_state.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <cmath>
#include <limits>

#include "base/exact_math.h"
#include "format/state.h"
#include "options/recipe.h"

namespace quip::format {

LayerState random_state(int64_t in_features, int64_t out_features, const Options& options,
                        bool tied) {
  options.validate();
  const Recipe recipe = resolve(options, static_cast<int64_t>(options.bits()), tied);
  at::Generator generator = at::detail::createCPUGenerator(options.seed());
  const auto rotation = [&](int64_t features, Factors kind) {
    return rounding::draw_rotation(features, kind, recipe.permute, generator, at::kCPU,
                                   recipe.factor_count);
  };
  const auto scales = [&](int64_t size) { return at::rand({size}, generator).add_(0.5); };

  rounding::QuantizedMatrix matrix;
  rounding::Transforms& transforms = matrix.transforms;
  transforms.input = rotation(in_features, recipe.input_factors());
  transforms.output = rotation(out_features, recipe.output_factors());
  transforms.in_scale = scales(in_features);
  transforms.row_scale = scales(transforms.output.width()) / std::sqrt(in_features);
  transforms.bias = at::randn({out_features}, generator);
  if (recipe.centre) {
    const at::Tensor mean = scales(in_features).sub_(1);
    transforms.centre = storable(mean / (mean * transforms.in_scale).norm());
    transforms.centre_output = at::randn({out_features}, generator) / std::sqrt(in_features);
  }
  if (recipe.balance) transforms.out_scale = scales(out_features);
  if (recipe.min_max) {
    transforms.row_zero = at::randint(1 << recipe.bits, {transforms.output.width()}, generator,
                                      at::dtype(at::kFloat));
  }
  // Any bytes are valid codes. Each draw gives eight.
  const at::Tensor codes = at::empty({kernels::row_tiles(transforms.output.width()),
                                      kernels::column_tiles(transforms.input.width()), recipe.bits,
                                      kernels::kPlaneBytes / 8},
                                     at::kLong)
                               .random_(std::numeric_limits<int64_t>::min(), {}, generator)
                               .view(at::kByte);
  matrix.bands = {{recipe.at_width(recipe.bits).coding(), transforms.output.width(), codes}};
  return store(matrix);
}

}  // namespace quip::format
