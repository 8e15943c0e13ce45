// Rounding that minimises tr(Eᵀ G E H), where G says how much each output's error matters.
#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

#include "base/ranks.h"

namespace quip::rounding {

/// Is given the indices of some rows and their targets (columns, count). Returns what it rounded
/// them to.
using RoundRows = std::function<at::Tensor(const at::Tensor& rows, const at::Tensor& targets)>;

/// G, the covariance of the loss's gradient at a layer's outputs.
struct OutputHessian {
  /// (rows, group), or undefined for none. Only rows of one group make up for each other, so each
  /// row has its entries for its own group. The last group may be shorter than the others.
  at::Tensor matrix;
  /// How many tokens it was summed over. 0 stands for as many as the inputs were.
  int64_t tokens = 0;

  at::Tensor diagonal() const;
};

/// With G = (A + I) D (A + I)ᵀ, the target of a row is its weights plus Aᵀ E, the error of the rows
/// before it: LDLQ across rows, around LDLQ along them. `weight` is (columns, rows). Each row's
/// importance gains the share `damping` of itself and of the median.
void round_two_sided(const at::Tensor& weight, const OutputHessian& outputs, double damping,
                     const Ranks& ranks, const RoundRows& round_rows);

}  // namespace quip::rounding
