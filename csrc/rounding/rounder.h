// The paper's rounding methods. Each is the loop of ldlq.h with its own feedback and target.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include "options/recipe.h"
#include "rounding/ldlq.h"

namespace quip::rounding {

/// A recipe's rounding method, prepared for one Hessian.
class Rounder {
 public:
  /// `factorization` is that of `hessian`. `generator`, on the CPU, serves stochastic rounding.
  Rounder(const at::Tensor& hessian, const Factorization& factorization, const Recipe& recipe,
          at::Generator generator);

  /// The codes of `weight`, which is (columns, rows) in grid units, in its type.
  at::Tensor round(const at::Tensor& weight) const;

 private:
  at::Tensor first_pass(const at::Tensor& weight) const;
  at::Tensor descend(const at::Tensor& weight, const at::Tensor& start) const;

  int64_t bits_;
  Rounding method_;
  at::Generator generator_;
  /// The order of the columns, or undefined for first to last.
  at::Tensor order_;
  /// The first pass's feedback, or undefined for none.
  at::Tensor feedback_;
  /// For greedy passes, H with each row over its diagonal entry, left and right of that entry.
  at::Tensor from_earlier_;
  at::Tensor from_later_;
};

}  // namespace quip::rounding
