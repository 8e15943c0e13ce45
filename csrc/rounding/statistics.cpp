#include "rounding/statistics.h"

#include <ATen/ATen.h>

#include <cmath>
#include <utility>

#include "base/bands.h"
#include "base/devices.h"
#include "base/exact_math.h"
#include "rounding/linear_algebra.h"

namespace quip::rounding {
namespace {

double weight_of(const at::Tensor& tokens, const at::Tensor& weights) {
  return weights.defined() ? weights.sum().item<double>() : static_cast<double>(tokens.size(0));
}

/// Replaces the means of two halves by that of all their tokens, and by one draw of its sampling
/// error. `share` is the first half's part of the weight.
void mix_halves(const at::Tensor& first, const at::Tensor& second, double share) {
  const at::Tensor& gap = second.neg_().add_(first);
  first.sub_(gap, 1 - share);
  gap.mul_(std::sqrt(share * (1 - share)));
}

}  // namespace

Moments Moments::to(at::Device device) const {
  return {.tokens = tokens,
          .mean = mean.to(device),
          .covariance = covariance.to(device),
          .mean_drift = moved_to(device, mean_drift),
          .drift = moved_to(device, drift),
          .drift_at = drift_at,
          .drift_noise = moved_to(device, drift_noise),
          .covariance_noise = moved_to(device, covariance_noise),
          .odds = odds};
}

Moments Moments::with_prior(const Moments& prior, int64_t count) const {
  const ExactMath exact;
  Moments all = *this;
  all.tokens += count;
  const double share = static_cast<double>(count) / static_cast<double>(all.tokens);
  const at::Tensor gap = prior.mean - mean;
  all.mean = mean.lerp(prior.mean, share);
  all.covariance = covariance.lerp(prior.covariance, share).addr_(gap, gap, 1, share * (1 - share));
  if (covariance_noise.defined()) all.covariance_noise = covariance_noise * (1 - share);
  if (!drift.defined() || !prior.drift.defined()) return all;
  all.mean_drift = mean_drift.lerp(prior.mean_drift, share);
  all.drift = drift.lerp(prior.drift, share)
                  .addr_(prior.mean_drift - mean_drift, gap, 1, share * (1 - share));
  if (drift_noise.defined() && prior.drift_noise.defined())
    all.drift_noise = drift_noise.lerp(prior.drift_noise, share);
  return all;
}

Moments Moments::white(int64_t features, at::Device device) {
  const at::Tensor mean = at::zeros({features}, at::device(device).dtype(at::kFloat));
  return {.tokens = features, .mean = mean, .covariance = (mean + 1).diag()};
}

at::Tensor Moments::half_covariance(int half) const {
  return covariance.add(covariance_noise, half == 0 ? 1 / std::sqrt(odds) : -std::sqrt(odds));
}

Statistics Statistics::undivided() {
  Statistics statistics;
  statistics.is_divided_ = false;
  return statistics;
}

void Statistics::add(const at::Tensor& inputs, const at::Tensor& drift, const at::Tensor& weights) {
  const ExactMath exact;
  // Rounding such inputs again adds no more noise than they have.
  is_rough_ = is_rough_ || inputs.scalar_type() == at::kBFloat16;
  // Bounds the float32 copies, however large a batch is.
  constexpr int64_t kChunk = 2048;
  for_each_band(0, inputs.size(0), kChunk, [&](int64_t first, int64_t last) {
    // A sum would add in another order for other strides.
    const at::Tensor wide_drift = float32_band(drift, first, last);
    add_chunk(row_major(float32_band(inputs, first, last)),
              wide_drift.defined() ? row_major(wide_drift) : wide_drift,
              float32_band(weights, first, last));
  });
}

void Statistics::add_chunk(const at::Tensor& inputs, const at::Tensor& drift,
                           const at::Tensor& weights) {
  if (tokens_ == 0) origin_ = inputs.mean(0);
  tokens_ += inputs.size(0);
  if (!is_divided_) return add_to(halves_[0], inputs, drift, weights);
  // The first chunk may be the only one, so it serves both halves.
  const int64_t step = turn_ == 0 ? (inputs.size(0) + 1) / 2 : inputs.size(0);
  for_each_band(0, inputs.size(0), step, [&](int64_t first, int64_t last) {
    add_to(halves_[first == 0 ? turn_ % 2 : 1], inputs.slice(0, first, last),
           float32_band(drift, first, last), float32_band(weights, first, last));
  });
  ++turn_;
}

void Statistics::add_to(Sums& sums, const at::Tensor& inputs, const at::Tensor& drift,
                        const at::Tensor& weights) const {
  const int64_t features = inputs.size(1);
  if (!sums.inputs.defined()) {
    sums.inputs = at::zeros_like(origin_);
    sums.products = at::zeros({features, features}, inputs.options());
  }
  // Both factors take the root of a token's weight, so that the products stay symmetric when they
  // are rounded.
  const at::Tensor roots = weights.defined() ? weights.sqrt().unsqueeze(1) : at::Tensor();
  const auto total_of = [&](const at::Tensor& rooted) {
    return roots.defined() ? at::mv(rooted.t(), roots.flatten()) : rooted.sum(0);
  };
  const at::Tensor x = inputs - origin_;
  if (roots.defined()) x.mul_(roots);
  sums.weight += weight_of(inputs, weights);
  sums.inputs += total_of(x);
  add_product(sums.products, x.t(), x, {.is_lower = true, .may_round = is_rough_});

  if (!drift.defined()) return;
  if (!sums.drift.defined()) {
    sums.drift = at::zeros_like(drift[0]);
    sums.drift_products = at::zeros({drift.size(1), features}, drift.options());
  }
  const at::Tensor rooted = roots.defined() ? drift * roots : drift;
  sums.drift += total_of(rooted);
  add_product(sums.drift_products, rooted.t(), x, {.may_round = is_rough_});
}

Moments Statistics::finish(const Ranks& ranks, const at::Tensor& like, int64_t drift_rows) {
  const ExactMath exact;
  const int64_t features = like.size(0);
  const auto zeros = [&](at::IntArrayRef sizes) { return at::zeros(sizes, like.options()); };
  const auto sum_of_ranks = [&](double own) {
    return ranks.sum(at::full({1}, own, at::kDouble)).item<double>();
  };
  const double total = sum_of_ranks(halves_[0].weight + halves_[1].weight);
  const at::Tensor origin = origin_.defined() ? origin_ : like;
  const at::Tensor sum = zeros({features}).to(at::kDouble);
  for (const Sums& half : halves_) {
    if (half.inputs.defined()) sum.add_(half.inputs).add_(origin, half.weight);
  }
  Moments all{.tokens = ranks.sum(tokens_),
              .mean = as_float32(ranks.sum(sum) / total),
              .drift_at = drift_at_};

  // Each half's sums become its means over all ranks, with the inputs taken about `all.mean`.
  const at::Tensor shift = origin - all.mean;
  std::vector<Sums> means;
  for (Sums& own : halves_) {
    Sums half = std::exchange(own, {});
    const double weight = sum_of_ranks(half.weight);
    if (weight == 0) continue;
    if (!half.inputs.defined()) half = {0, zeros({features}), zeros({features, features})};
    if (!half.drift.defined()) {
      half.drift = zeros({drift_rows});
      half.drift_products = zeros({drift_rows, features});
    }
    const at::Tensor moved = half.inputs.add(shift, half.weight);
    half.products.addmm_(at::stack({half.inputs, shift}, 1), at::stack({shift, moved}));
    half.drift_products.addr_(half.drift, shift);
    const auto mean_of = [&](const at::Tensor& sums) {
      return sums.numel() == 0 ? sums : ranks.sum(sums).div_(weight);
    };
    means.push_back({weight, mean_of(moved), mirrored(mean_of(half.products)), mean_of(half.drift),
                     mean_of(half.drift_products)});
  }

  const Sums& first = means.front();
  if (const Sums& second = means.back(); means.size() == 2) {
    const double share = first.weight / total;
    // The drift's noise is that of each half's own covariance, without that of their means.
    const at::Tensor of_means =
        at::outer(first.drift, first.inputs).addr_(second.drift, second.inputs, 1, -1);
    mix_halves(first.products, second.products, share);
    mix_halves(first.drift, second.drift, share);
    mix_halves(first.drift_products, second.drift_products, share);
    all.covariance_noise = second.products;
    all.odds = first.weight / second.weight;
    if (drift_rows > 0)
      all.drift_noise = second.drift_products.sub_(of_means, std::sqrt(share * (1 - share)));
  }
  all.covariance = first.products;
  all.covariance.diagonal().clamp_min_(0);
  if (drift_rows > 0) {
    all.mean_drift = first.drift;
    all.drift = first.drift_products;
  }
  return all;
}

Moments Statistics::finish() && {
  const at::Tensor& drift = halves_[halves_[0].drift.defined() ? 0 : 1].drift;
  return finish({}, at::zeros_like(origin_), drift.defined() ? drift.size(0) : 0);
}

std::optional<Moments> Statistics::finish(const Ranks& ranks, const at::Tensor& weight) && {
  if (ranks.sum(tokens_) == 0) return std::nullopt;
  const bool has_drift = ranks.any(halves_[0].drift.defined() || halves_[1].drift.defined());
  const at::Device device = origin_.defined() ? origin_.device() : weight.device();
  return finish(ranks, at::zeros({weight.size(1)}, at::device(device).dtype(at::kFloat)),
                has_drift ? weight.size(drift_at_ == DriftAt::kOutputs ? 0 : 1) : 0);
}

}  // namespace quip::rounding
