// Incoherence processing: the change of coordinates in which a matrix is rounded.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include "options/recipe.h"
#include "rounding/ldlq.h"
#include "rounding/quantized_matrix.h"
#include "rounding/two_sided.h"

namespace quip::rounding {

/// Draws the rotations for `weight` (m, n). in_scale holds only their signs, and out_scale also
/// balances the rows.
Transforms draw_transforms(const at::Tensor& weight, const Recipe& recipe,
                           at::Generator& generator);

/// The matrix that, between the transforms, computes what `weight` does. It comes transposed.
at::Tensor rotate_weight(const at::Tensor& weight, const Transforms& transforms);

/// The same for the covariance (m, n) of some outputs with the inputs.
at::Tensor rotate_covariance(const at::Tensor& covariance, const Transforms& transforms);

/// The curvature of a loss in the outputs, as that in the rows of the rotated matrix. It must be of
/// one group, unless the transforms leave the outputs as they are.
OutputHessian rotate_output_hessian(const OutputHessian& outputs, const Transforms& transforms);

/// The Hessian of the rotated inputs, with its columns in the order of their rounding.
struct DampedHessian {
  at::Tensor matrix;
  Factorization factorization;
  double damping = 0;
  /// Undefined for first to last.
  at::Tensor order;
  /// The multiple of the identity that `matrix` has gained since its rotation.
  double ridge = 0;

  /// `columns`, which is (width, rows), in that order.
  at::Tensor in_order(const at::Tensor& columns) const {
    return order.defined() ? columns.index_select(0, order) : columns;
  }
};

/// Factors the Hessian of the rotated inputs, raising the recipe's damping until that succeeds.
DampedHessian rotate_hessian(const at::Tensor& hessian, const Transforms& transforms,
                             const Recipe& recipe);

}  // namespace quip::rounding
