// Rounding to the uniform grid. Each of the paper's methods is the loop of ldlq.h with its own
// feedback and target.
#pragma once

#include "rounding/codebooks/encoder.h"

namespace quip::rounding {

class GridEncoder : public Encoder {
 public:
  GridEncoder(const at::Tensor& hessian, const Factorization& factorization, const Recipe& recipe,
              at::Generator generator);

  Rounded round(const at::Tensor& weight) const override;
  RangeSearch range_search() const override;

  /// The levels alone, in the type of `weight`, which may be float64.
  at::Tensor levels(const at::Tensor& weight) const;

 private:
  at::Tensor first_pass(const at::Tensor& weight) const;
  at::Tensor descend(const at::Tensor& weight, const at::Tensor& start) const;

  Coding coding_;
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
