#include "model/tuning/gradient_sums.h"

#include <ATen/ATen.h>

#include <utility>

#include "base/bands.h"
#include "base/exact_math.h"
#include "model/job/estimate.h"
#include "rounding/linear_algebra.h"

namespace quip::model::tuning {
namespace {

void accumulate(at::Tensor& sum, const at::Tensor& term) {
  sum = sum.defined() ? sum.add_(term) : term;
}

/// Every token keeps some weight: its curvature comes from one random label, and may be far off.
at::Tensor around_one(const at::Tensor& of_tokens) {
  return (of_tokens / of_tokens.mean()).nan_to_num_(0).add_(kLeastTokenWeight);
}

/// Undefined if it is on every rank.
at::Tensor sum_of_ranks(const Ranks& ranks, const at::Tensor& own, at::IntArrayRef sizes,
                        at::Device device) {
  if (!ranks.any(own.defined())) return {};
  return ranks.sum(own.defined() ? own.to(device)
                                 : at::zeros(sizes, at::device(device).dtype(at::kFloat)));
}

}  // namespace

GradientSums::GradientSums(const Model& model, const Survey& survey, const Plan& plan,
                           const SweepSettings& settings, size_t batches, SpillFolder folder)
    : model_(model),
      survey_(survey),
      plan_(plan),
      settings_(settings),
      batches_(batches),
      all_batches_(static_cast<double>(model.ranks.sum(static_cast<int64_t>(batches)))),
      shelf_(std::move(folder)),
      sums_(model.sites.size()) {
  int64_t bytes = 0;
  for (const size_t site : survey.order) {
    if (model.sites[site].stays_dense() || (settings.by_blocks && survey.facts[site].block))
      continue;
    bytes += gradient_sum_bytes(model.sites[site], group_rows(site));
    sums_[site].is_on_disk = bytes > kMostLastingSumBytes;
  }
}

void GradientSums::add(const Tap& tap, at::Tensor gradient) {
  const size_t index = tap.use.site;
  const Site& site = model_.sites[index];
  Sums& sums = sums_[index];
  if (sums.is_finished) return;
  const at::Tensor of_tokens = gradient.norm(2, 1).square_().div_(all_batches_);
  // A gradient that overflowed says nothing.
  if (!all_finite(of_tokens)) return;

  Curvature& curvature = sums.curvature;
  if (tap.use.kind->looks_up()) {
    const at::Tensor rows = model_.tokens(tap.batch, tap.use, tap.input.unsqueeze(-1)).flatten();
    const at::Tensor none = at::zeros({site.out_features()}, of_tokens.options());
    accumulate(curvature.of_rows, none.index_add(0, rows, of_tokens).to(site.device));
    return;
  }
  curvature.of_tokens.resize(batches_);
  curvature.of_tokens[tap.batch] = of_tokens.to(site.device);

  if (sums.is_on_disk) gradient = gradient.cpu();
  if (tap.input.defined()) {
    const at::Tensor input = tap.input.to(gradient.device());
    if (settings_.forecasts && (!site.is_stack() || plan_[index].pools_inputs)) {
      model_.add_call(sums.weighted_inputs, tap.batch, tap.use, input, /*drift=*/{},
                      around_one(of_tokens));
      if (sums.is_on_disk) shelf_.put(sums.weighted_inputs.products());
    }
    if (survey_.is_partial && site.is_looked_up)
      model_.add_call(sums.early_inputs, tap.batch, tap.use, input);
  }
  if (site.is_stack()) return add_slots(sums, tap, gradient);
  if (group_rows(index) > 0) add_output_products(sums, index, gradient, of_tokens);
  accumulate(curvature.of_outputs, gradient.square_().sum(0).div_(all_batches_).to(site.device));
}

void GradientSums::add_slots(Sums& sums, const Tap& tap, const at::Tensor& gradient) {
  const size_t index = tap.use.site;
  const Site& site = model_.sites[index];
  const Routing& routing = *tap.use.kind->routing();
  const auto of_real_slots = [&](const at::Tensor& values) {
    const at::Tensor by_token =
        values.expand_as(routing.experts).reshape({routing.experts.size(0), -1});
    return model_.tokens(tap.batch, tap.use, by_token).flatten().to(gradient.device());
  };
  const at::Tensor experts = of_real_slots(routing.experts).to(at::kLong);
  const at::Tensor used = ((experts >= 0) & (experts < site.matrices())).nonzero().flatten();
  const at::Tensor rows = gradient.reshape({-1, site.out_features()}).index_select(0, used);
  if (group_rows(index) > 0 && used.numel() > 0) {
    // One G serves all experts, so a row for each token is enough.
    const at::Tensor some =
        rows.slice(0, 0, rows.size(0), kernels::ceil_div(rows.size(0), gradient.size(0)));
    add_output_products(sums, index, some, some.norm(2, 1).square_());
  }

  rows.square_();
  if (tap.input.defined()) {
    const bool is_shared = !routing.has_row_for_each_slot(tap.input);
    const at::Tensor energy = as_float32(tap.input).norm(2, -1, /*keepdim=*/is_shared).square_();
    rows.mul_(of_real_slots(energy / site.in_features()).index_select(0, used).unsqueeze(1));
  }
  const at::Tensor of_experts = at::zeros({site.matrices(), site.out_features()}, rows.options())
                                    .index_add_(0, experts.index_select(0, used), rows);
  accumulate(sums.curvature.of_outputs, of_experts.flatten().div_(all_batches_).to(site.device));
}

void GradientSums::add_output_products(Sums& sums, size_t site, const at::Tensor& gradient,
                                       const at::Tensor& of_tokens) {
  if (!sums.output_products.defined()) {
    sums.output_products = at::zeros({gradient.size(1), group_rows(site)}, gradient.options());
    if (sums.is_on_disk) shelf_.put(sums.output_products);
  }
  // The loss may ignore most tokens, such as an expert's spare ones, or all but a class token.
  sums.tokens += of_tokens.count_nonzero().item<int64_t>();
  // A token counts by its gradient's size and not the square, or a few would make up all of G.
  const at::Tensor tempered =
      settings_.tempers
          ? gradient * around_one(of_tokens).pow_(-0.25).unsqueeze(1).to(gradient.device())
          : gradient;
  for_each_band(0, gradient.size(1), group_rows(site), [&](int64_t first, int64_t last) {
    const at::Tensor group = tempered.slice(1, first, last);
    rounding::add_product(sums.output_products.slice(0, first, last).slice(1, 0, last - first),
                          group.t(), group, {.is_lower = true, .may_round = true});
  });
}

rounding::OutputHessian GradientSums::finish_output_products(const Sums& sums, size_t index) const {
  const Site& site = model_.sites[index];
  const int64_t tokens = model_.ranks.sum(sums.tokens);
  // With fewer, even G's diagonal would be mostly noise.
  constexpr int64_t kLeastTokens = 16;
  if (tokens < kLeastTokens) return {};
  const at::Tensor matrix =
      sum_of_ranks(model_.ranks, sums.output_products, {site.out_features(), group_rows(index)},
                   model_.place_of_work(site.device));
  for_each_band(0, matrix.size(0), matrix.size(1), [&](int64_t first, int64_t last) {
    const at::Tensor group = matrix.slice(0, first, last).slice(1, 0, last - first);
    group.copy_(rounding::mirrored(group));
  });
  return {matrix.div_(tokens), tokens};
}

Swept GradientSums::finish(size_t index) {
  const ExactMath exact;
  const Site& site = model_.sites[index];
  const Ranks& ranks = model_.ranks;
  Sums sums = std::exchange(sums_[index], {.is_finished = true});
  Swept found{std::move(sums.curvature), finish_output_products(sums, index)};
  for (at::Tensor* of_rows : {&found.curvature.of_outputs, &found.curvature.of_rows}) {
    *of_rows = sum_of_ranks(ranks, *of_rows, {site.matrices() * site.out_features()}, site.device);
  }
  const at::Tensor outline = site.outline(model_.place_of_work(site.device));
  found.weighted_inputs = std::move(sums.weighted_inputs).finish(ranks, outline);
  found.early_inputs = std::move(sums.early_inputs).finish(ranks, outline);
  return found;
}

}  // namespace quip::model::tuning
