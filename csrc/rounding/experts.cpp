#include "rounding/experts.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "base/exact_math.h"
#include "kernels/layout.h"
#include "rounding/problem.h"

namespace quip::rounding {

at::Tensor sample_of_rows(const at::Tensor& weights) {
  constexpr int64_t kRowsInAll = 2048;
  constexpr int64_t kLeastRowsOfEach = 16;
  const int64_t of_each = std::max(kRowsInAll / weights.size(0), kLeastRowsOfEach);
  // An odd step takes both the gates and the others, where they alternate.
  const int64_t step = kernels::ceil_div(weights.size(1), of_each) | 1;
  return weights.slice(1, 0, weights.size(1), step).flatten(0, 1);
}

ExpertRounding::ExpertRounding(const at::Tensor& weights, std::optional<Moments> pooled,
                               const Recipe& recipe, uint64_t seed, OutputHessian outputs)
    : pooled_(std::move(pooled)), seed_(seed), outputs_(std::move(outputs)) {
  if (!pooled_) return;
  const ExactMath exact;
  const at::Tensor rows = sample_of_rows(weights).to(pooled_->mean.device());
  shared_ = Problem(rows, *pooled_, recipe, seed).transforms;
}

Result ExpertRounding::quantize(int64_t expert, const at::Tensor& weight,
                                const std::optional<Moments>& own, const Recipe& recipe) const {
  const int64_t features = weight.size(1);
  const auto inputs = [&] {
    if (!own) return pooled_ ? *pooled_ : Moments::white(features, weight.device());
    // As many tokens as a Hessian needs to have full rank.
    return pooled_ ? own->with_prior(*pooled_, features) : *own;
  };
  return rounding::quantize(weight, /*bias=*/{}, inputs(), recipe, seed_ + 1 + expert, outputs_,
                            shared_ ? &*shared_ : nullptr);
}

}  // namespace quip::rounding
