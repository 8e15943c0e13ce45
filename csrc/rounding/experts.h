// The method for the experts of a stack, each of which sees only some of the tokens.
#pragma once

#include <optional>

#include "rounding/method.h"

namespace quip::rounding {

/// Equally many evenly spaced rows of each of the (experts, m, n) `weights`, as one matrix.
at::Tensor sample_of_rows(const at::Tensor& weights);

class ExpertRounding {
 public:
  /// `pooled` are the inputs of all experts together. They are given if an input means the same to
  /// every expert, as in a mixture's first projection. The experts then share one input transform,
  /// and each makes up for its few tokens with the others'.
  ExpertRounding(const at::Tensor& weights, std::optional<Moments> pooled, const Recipe& recipe,
                 uint64_t seed, OutputHessian outputs);

  /// `own` is empty for an expert that got no token.
  Result quantize(int64_t expert, const at::Tensor& weight, const std::optional<Moments>& own,
                  const Recipe& recipe) const;

 private:
  std::optional<Moments> pooled_;
  std::optional<Transforms> shared_;
  uint64_t seed_;
  OutputHessian outputs_;
};

}  // namespace quip::rounding
