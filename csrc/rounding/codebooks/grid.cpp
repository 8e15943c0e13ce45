#include "rounding/codebooks/grid.h"

#include <ATen/ATen.h>
#include <quip/ops.h>

#include <utility>

#include "rounding/codebooks/clamp_safe.h"
#include "rounding/linear_algebra.h"
#include "rounding/packing.h"

namespace quip::rounding {

GridEncoder::GridEncoder(const at::Tensor& hessian, const Factorization& factorization,
                         const Recipe& recipe, at::Generator generator)
    : coding_(recipe.coding()), method_(recipe.rounding), generator_(std::move(generator)) {
  at::Tensor ordered = hessian;
  if (method_.feedback == Feedback::kLdl) {
    feedback_ = factorization.feedback();
  } else if (method_.feedback == Feedback::kBounded) {
    feedback_ = bound_feedback(hessian, factorization, method_.clamp_slack).feedback();
  } else if (method_.feedback == Feedback::kSortedLdl) {
    // The loudest inputs go first, while most columns are left to make up for their error.
    order_ =
        std::get<1>(at::sort(hessian.diagonal(), /*stable=*/true, /*dim=*/0, /*descending=*/true));
    ordered = hessian.index_select(0, order_).index_select(1, order_);
    const std::optional<Factorization> sorted = Factorization::of(ordered);
    TORCH_CHECK_VALUE(sorted.has_value(),
                      "quip: hessian is too near singular for 'ldlq_rg'; raise damping");
    feedback_ = sorted->feedback();
  }
  if (method_.greedy_passes > 0) {
    at::Tensor relative = (ordered / ordered.diagonal().unsqueeze(1)).contiguous();
    from_earlier_ = relative.tril(-1);
    from_later_ = relative.triu_(1);
  }
}

Encoder::Rounded GridEncoder::round(const at::Tensor& weight) const {
  const at::Tensor codes = levels(weight);
  const at::Tensor packed = pack(codes.to(at::kByte).t(), coding_.bits);
  return {codes, words_by_row(packed).flatten(0, 1).slice(0, 0, weight.size(1))};
}

Encoder::RangeSearch GridEncoder::range_search() const {
  // Feedback widens the targets, so the search goes upwards from the range that suits none.
  return {.lowest = coding_.range, .highest = coding_.range + 1.05, .candidates = 8, .rows = 64};
}

at::Tensor GridEncoder::levels(const at::Tensor& weight) const {
  const at::Tensor ordered = order_.defined() ? weight.index_select(0, order_) : weight;
  at::Tensor codes = first_pass(ordered);
  if (method_.greedy_passes > 0) codes = descend(ordered, codes);
  return order_.defined() ? at::empty_like(codes).index_copy_(0, order_, codes) : codes;
}

at::Tensor GridEncoder::first_pass(const at::Tensor& weight) const {
  // Greedy passes that stand alone start from the weights themselves.
  if (!feedback_.defined() && method_.greedy_passes > 0) return weight;
  at::Tensor target = weight.clone(at::MemoryFormat::Contiguous);
  if (method_.stochastic) {
    // The level nearest to z plus uniform noise is the one above z with a chance of z - floor(z).
    const at::Tensor noise = at::rand(target.sizes(), generator_, at::dtype(at::kFloat));
    target.add_(noise.to(target.device()).sub_(0.5));
  }
  return round_with_feedback(std::move(target), weight, feedback_, coding_.bits);
}

/// Coordinate descent on the proxy loss: each code in turn moves to its best level, given the
/// earlier codes of this pass and the later ones of the last.
at::Tensor GridEncoder::descend(const at::Tensor& weight, const at::Tensor& start) const {
  at::Tensor codes = start.clone(at::MemoryFormat::Contiguous);
  // A row that one pass leaves alone is at a local minimum, and drops out.
  at::Tensor moving = at::arange(weight.size(1), weight.options().dtype(at::kLong));
  for (int64_t pass = 0; pass < method_.greedy_passes && moving.numel() != 0; ++pass) {
    const at::Tensor rows = weight.index_select(1, moving);
    const at::Tensor before = codes.index_select(1, moving);
    const at::Tensor after = round_with_feedback(upper_mm(from_later_, rows - before).add_(rows),
                                                 rows, from_earlier_, coding_.bits);
    codes.index_copy_(1, moving, after);
    moving = moving.masked_select((after - before).abs_().sum(0) > 0);
  }
  return codes;
}

}  // namespace quip::rounding
