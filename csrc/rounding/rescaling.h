// The scales of a matrix's inputs and outputs, which decide how its error is shared among them.
#pragma once

#include <ATen/core/Tensor.h>

#include "options/recipe.h"
#include "rounding/statistics.h"

namespace quip::rounding {

/// Scales for rows that share their error, which would otherwise drown the small ones.
at::Tensor balancing_scales(const at::Tensor& weight);

/// The inputs' scales. Column j of the weight is divided by scale j.
class Rescaling {
 public:
  /// `row_gains` (m), if defined, say how much each row of `weight` counts.
  Rescaling(const at::Tensor& weight, const at::Tensor& row_gains, const Moments& inputs,
            const Recipe& recipe);

  /// At a `power` of 0 all columns get one size, which suits LDLQ on a Hessian that is fully known.
  /// At 1 the inputs that matter get the finer steps that nearest rounding wants. No power minds an
  /// input's unit: its scale undoes any factor that the input gains and its column loses.
  at::Tensor scales(double power) const;
  /// The mean square of the weight after `scales`, up to a factor.
  double weight_energy(const at::Tensor& scales) const;

 private:
  at::Tensor column_energy_;
  /// How much each input adds to the outputs, over the typical amount.
  at::Tensor importance_;
  double least_precision_ = 0;
};

/// `energy` over its typical value, held above zero so that a dead channel divides nothing by it.
at::Tensor relative(const at::Tensor& energy);

}  // namespace quip::rounding
