// One matrix, made ready to round: its Hessian, its damping and its transforms.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "options/recipe.h"
#include "rounding/incoherence.h"
#include "rounding/statistics.h"
#include "rounding/two_sided.h"

namespace quip::rounding {

struct Problem {
  /// `outputs`, if it has a matrix, says how much each row matters. The inputs get the scales,
  /// centre and rotation of `shared`, unless that is null.
  Problem(const at::Tensor& dense_weight, const Moments& inputs, Recipe given, uint64_t seed,
          const OutputHessian& outputs = {}, const Transforms* shared = nullptr);

  /// The recipe's bands, or else one of all rows.
  std::vector<Band> bands() const;
  /// What the codes of some rows must stand for: the weight, less any mean row.
  at::Tensor coded_rows(int64_t first, int64_t last) const;

  /// With its damping chosen.
  Recipe recipe;
  at::Generator generator;
  at::Tensor weight;   // (m, n)
  at::Tensor hessian;  // (n, n), undamped, of what the centre leaves of the inputs
  /// The second moment of the drift with the inputs, or undefined if no drift is to be cancelled.
  at::Tensor drift;
  /// A draw of its sampling error, if the recipe shrinks the correction.
  at::Tensor drift_noise;
  DriftAt drift_at;
  /// For two-sided rounding, relative to each row's importance.
  double output_damping;
  /// All but the rows' scales and zero points, the centre's output and the bias.
  Transforms transforms;
  /// The out_scale that keeps rows of zeros exact in spite of a mean row, or undefined.
  at::Tensor nonzero_rows;
};

}  // namespace quip::rounding
