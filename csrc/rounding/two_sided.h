// Rounding that minimises tr(Eᵀ G E H), where G says how much each output's error matters.
#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

namespace quip::rounding {

/// Is given the indices of some rows and their targets (columns, count). Returns what it rounded
/// them to.
using RoundRows = std::function<at::Tensor(const at::Tensor& rows, const at::Tensor& targets)>;

/// G, (rows, rows), or undefined for none.
struct OutputHessian {
  at::Tensor matrix;
  /// Each row's importance gains this share of itself and of the median.
  double damping = 0;
};

/// With G = (A + I) D (A + I)ᵀ, the target of a row is its weights plus Aᵀ E, the error of the rows
/// before it: LDLQ across rows, around LDLQ along them. `weight` is (columns, rows).
void round_two_sided(const at::Tensor& weight, const OutputHessian& outputs,
                     const RoundRows& round_rows);

}  // namespace quip::rounding
