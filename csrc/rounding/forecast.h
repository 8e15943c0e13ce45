// How far a matrix will be from its weights once it is rounded, found without rounding it.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "options/recipe.h"
#include "rounding/quantized_matrix.h"
#include "rounding/statistics.h"

namespace quip::rounding {

/// Errors are mean squares for each row, and are to be multiplied by a coding's distortion.
struct Forecast {
  /// Of the row's output, on inputs like those given.
  at::Tensor output_error;
  /// Of the row's weights.
  at::Tensor weight_error;
  /// They have the sizes that the rounded matrix's will have, but not the values.
  Transforms transforms;
};

/// Takes a codebook's error for white noise, which the feedback then shapes.
Forecast forecast(const at::Tensor& weight, const at::Tensor& bias, const Moments& inputs,
                  const Recipe& recipe, uint64_t seed);

}  // namespace quip::rounding
