// Fits a rotated matrix to a codebook: its range, its codes and a scale per row.
#pragma once

#include <ATen/core/Tensor.h>

#include "options/recipe.h"
#include "rounding/codebooks/encoder.h"
#include "rounding/ldlq.h"
#include "rounding/two_sided.h"

namespace quip::rounding {

struct Fit {
  at::Tensor codes;      // packed
  at::Tensor row_scale;  // [rows]
  at::Tensor row_zero;   // [rows], or undefined if the levels are centred on mid
};

/// The proxy loss of a few rows of `weight`, which is (columns, rows): the same rows for any
/// encoder.
double trial_loss(const at::Tensor& weight, const Factorization& hessian, const Encoder& encoder,
                  const Recipe& recipe);

/// `weight` is transposed, (columns, rows). With a matrix in `outputs`, the rounding is two-sided.
Fit fit_codes(const at::Tensor& weight, const Factorization& hessian, const Encoder& encoder,
              const Recipe& recipe, const OutputHessian& outputs = {}, double output_damping = 0);

}  // namespace quip::rounding
