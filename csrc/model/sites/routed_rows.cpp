#include "model/sites/routed_rows.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "base/exact_math.h"
#include "ops/slots.h"

namespace quip::model {
namespace {

/// Of the mean weight. A slot whose output counts for nothing still shows what a token is like.
constexpr double kLeastSlotWeight = 0.1;

/// With -1 for every slot that names no expert.
at::Tensor named_experts(const Routing& routing, int64_t count) {
  const at::Tensor experts = routing.experts.to(at::kLong);
  return experts.masked_fill((experts < 0) | (experts >= count), -1);
}

}  // namespace

WeightedRows WeightedRows::joined(const std::vector<WeightedRows>& parts) {
  std::vector<at::Tensor> inputs;
  std::vector<at::Tensor> drifts;
  std::vector<at::Tensor> weights;
  const bool has_drift = std::ranges::any_of(parts, &at::Tensor::defined, &WeightedRows::drift);
  for (const WeightedRows& part : parts) {
    inputs.push_back(part.inputs);
    weights.push_back(part.weights);
    if (has_drift)
      drifts.push_back(part.drift.defined() ? part.drift : at::zeros_like(part.inputs));
  }
  return {at::cat(inputs), has_drift ? at::cat(drifts) : at::Tensor(), at::cat(weights)};
}

RoutedRows::RoutedRows(const Model& model, size_t batch, const Use& use, const at::Tensor& input,
                       const at::Tensor& token_weights)
    : rows_(input.detach().flatten(0, -2)), knows_tokens_(use.kind->routing()->knows_tokens()) {
  const ExactMath exact;
  const Routing& routing = *use.kind->routing();
  const int64_t count = model.sites[use.site].matrices();
  experts_ = named_experts(routing, count).to(input.device());
  if (!knows_tokens_) experts_ = experts_.unsqueeze(1);
  slots_per_row_ = routing.has_row_for_each_slot(input) ? 1 : experts_.size(1);

  const at::Tensor mask = model.mask_for(batch, use, {experts_});
  at::Tensor real = at::arange(experts_.size(0), experts_.options());
  if (mask.defined()) {
    real = mask.nonzero().flatten().to(input.device());
    experts_ = experts_.masked_fill(mask.to(input.device()).eq(0).unsqueeze(1), -1);
  }
  weights_ = at::ones(experts_.sizes(), input.options().dtype(at::kFloat));
  if (routing.weights.defined()) {
    const at::Tensor sizes = as_float32(routing.weights).to(input.device()).abs() * (experts_ >= 0);
    const at::Tensor shares = sizes.nan_to_num(0, 0, 0);
    weights_ = (shares * (shares.count_nonzero() / shares.sum())).nan_to_num_(1) + kLeastSlotWeight;
  }
  if (knows_tokens_ && token_weights.defined() && token_weights.size(0) == real.size(0)) {
    weights_.index_copy_(
        0, real, weights_.index_select(0, real) * token_weights.to(input.device()).unsqueeze(1));
  }
  const ops::SortedSlots sorted(experts_, count);
  slots_ = sorted.slots.split_with_sizes(sorted.counts);
}

void RoutedRows::pair_with(const Routing& routing, const at::Tensor& input) {
  const int64_t tokens = experts_.size(0);
  if (!knows_tokens_ || input.size(0) != tokens) return;
  twin_rows_ = input.detach().flatten(0, -2);
  const auto numbered = [&](int64_t columns) {
    return at::arange(tokens * columns, experts_.options()).view({tokens, columns});
  };
  if (!routing.has_row_for_each_slot(input)) {
    twin_places_ = numbered(1).expand_as(experts_).flatten();
    return;
  }
  // Column 0 takes the slots that name no expert.
  const auto count = std::ssize(slots_);
  const at::Tensor columns = named_experts(routing, count).to(experts_.device()) + 1;
  twin_places_ = at::full({tokens, count + 1}, -1, experts_.options())
                     .scatter_(1, columns, numbered(columns.size(1)))
                     .gather(1, experts_ + 1)
                     .flatten();
}

WeightedRows RoutedRows::all() const {
  if (slots_per_row_ == 1) return take(at::cat(slots_));
  // A row that a token's slots share counts as much as they do together.
  const at::Tensor of_tokens = (weights_ * (experts_ >= 0)).sum(1);
  const at::Tensor tokens = of_tokens.nonzero().flatten();
  WeightedRows rows = take(tokens * slots_per_row_);
  rows.weights = of_tokens.index_select(0, tokens);
  return rows;
}

WeightedRows RoutedRows::take(const at::Tensor& slots) const {
  WeightedRows rows{.inputs = rows_.index_select(0, slots.div(slots_per_row_, "trunc")),
                    .weights = weights_.flatten().index_select(0, slots)};
  if (!twin_rows_.defined()) return rows;
  const at::Tensor places = twin_places_.index_select(0, slots);
  rows.drift = twin_rows_.index_select(0, places.clamp_min(0)).sub_(rows.inputs);
  rows.drift.index_fill_(0, places.lt(0).nonzero().flatten(), 0);
  return rows;
}

}  // namespace quip::model
