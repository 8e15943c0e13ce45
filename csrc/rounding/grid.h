// Fits a rotated matrix to the grid: its range, its codes and a scale a row.
#pragma once

#include <ATen/core/Tensor.h>

#include "options/recipe.h"
#include "rounding/ldlq.h"
#include "rounding/rounder.h"

namespace quip::rounding {

struct GridFit {
  at::Tensor codes;      // uint8, (rows, columns)
  at::Tensor row_scale;  // [rows]
  at::Tensor row_zero;   // [rows], or undefined for a grid that is symmetric about zero
};

/// `weight` is transposed, (columns, rows). With an `output_hessian` (rows, rows), the rounding is
/// two-sided.
GridFit fit_grid(const at::Tensor& weight, const Factorization& hessian, const Rounder& rounder,
                 const Recipe& recipe, const at::Tensor& output_hessian = {});

}  // namespace quip::rounding
