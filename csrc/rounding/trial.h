// Trials of a rounding that round nothing: a codebook's error is taken for white noise, which the
// feedback then shapes. They choose a layer's damping and rescaling.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include "options/recipe.h"
#include "rounding/centre.h"
#include "rounding/rescaling.h"

namespace quip::rounding {

/// (width, draws): the error of each rounding in some rows, with unit variance.
at::Tensor draw_noise(const Transforms& transforms, at::Generator& generator);

struct RowErrors {
  /// (in_features, draws): what the feedback makes of the noise.
  at::Tensor weights;
  /// The variance that the feedback adds to a rounding's target, in units of the noise's.
  double fed_back = 0;

  /// The mean square of their outputs.
  double loss(const at::Tensor& hessian) const;
};

RowErrors shape_noise(const at::Tensor& noise, const at::Tensor& hessian,
                      const Transforms& transforms, const Recipe& recipe);

struct Settings {
  double damping;
  /// See Rescaling::scales.
  double power;
};

/// Moves from `start` to the settings that, fitted to one half of the tokens, lose least on the
/// other. It keeps a damping that the recipe gives. `transforms` come from draw_transforms, and
/// `rescaling` may be null.
Settings search_settings(Settings start, const Moments& inputs, const Transforms& transforms,
                         const Rescaling* rescaling, const Recipe& recipe,
                         at::Generator& generator);

}  // namespace quip::rounding
