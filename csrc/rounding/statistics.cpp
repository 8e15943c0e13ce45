#include "rounding/statistics.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "base/bands.h"
#include "base/exact_math.h"
#include "rounding/fast_type.h"

namespace quip::rounding {
namespace {

/// products += weightedᵀ x, which is symmetric, for about half the work: blocks above the diagonal
/// are left out.
void add_lower_products(const at::Tensor& products, const at::Tensor& weighted,
                        const at::Tensor& x) {
  constexpr int64_t kBlock = 384;
  for_each_band(0, x.size(1), kBlock, [&](int64_t first, int64_t last) {
    const at::Tensor block = products.slice(0, first, last).slice(1, 0, last);
    const at::Tensor left = weighted.slice(1, first, last).t();
    if (x.scalar_type() == products.scalar_type()) {
      block.addmm_(left, x.slice(1, 0, last));
    } else {
      block.add_(at::mm(left, x.slice(1, 0, last)));
    }
  });
}

double weight_of(const at::Tensor& tokens, const at::Tensor& weights) {
  return weights.defined() ? weights.sum().item<double>() : static_cast<double>(tokens.size(0));
}

}  // namespace

Statistics Statistics::rough() {
  Statistics statistics;
  statistics.is_rough_ = cpu_multiplies_bfloat16();
  return statistics;
}

at::Tensor Statistics::DriftSums::covariance() const {
  return (products / weight).addr_(drift / weight, inputs / weight, 1, -1);
}

void Statistics::add(const at::Tensor& inputs, const at::Tensor& drift, const at::Tensor& weights) {
  const ExactMath exact;
  // Bounds the float32 copies, however large a batch is.
  constexpr int64_t kChunk = 2048;
  for_each_band(0, inputs.size(0), kChunk, [&](int64_t first, int64_t last) {
    // BLAS would add in another order for other strides.
    const at::Tensor wide_drift = float32_band(drift, first, last);
    add_chunk(float32_band(inputs, first, last).contiguous(),
              wide_drift.defined() ? wide_drift.contiguous() : wide_drift,
              float32_band(weights, first, last));
  });
}

void Statistics::add_chunk(const at::Tensor& inputs, const at::Tensor& drift,
                           const at::Tensor& weights) {
  const int64_t features = inputs.size(1);
  if (tokens_ == 0) {
    origin_ = inputs.mean(0);
    sum_ = at::zeros_like(origin_);
    products_ = at::zeros({features, features}, inputs.options());
  }
  tokens_ += inputs.size(0);
  total_weight_ += weight_of(inputs, weights);
  const at::Tensor x = inputs - origin_;
  const at::Tensor weighted = weights.defined() ? x * weights.unsqueeze(1) : x;
  sum_ += weighted.sum(0);
  const at::ScalarType type = is_rough_ && x.is_cpu() ? at::kBFloat16 : at::kFloat;
  add_lower_products(products_, weighted.to(type), x.to(type));

  if (!drift.defined()) return;
  // The first chunk may be the only one, so it serves both halves.
  const int64_t step = halves_[0].weight == 0 ? (x.size(0) + 1) / 2 : x.size(0);
  for_each_band(0, x.size(0), step, [&](int64_t first, int64_t last) {
    add_drift(weighted.slice(0, first, last), drift.slice(0, first, last),
              float32_band(weights, first, last));
  });
}

void Statistics::add_drift(const at::Tensor& weighted, const at::Tensor& drift,
                           const at::Tensor& weights) {
  for (DriftSums& half : halves_) {
    if (half.products.defined()) break;
    half = {0, at::zeros_like(sum_), at::zeros_like(drift[0]),
            at::zeros({drift.size(1), weighted.size(1)}, drift.options())};
  }
  DriftSums& lighter = *std::ranges::min_element(halves_, {}, &DriftSums::weight);
  lighter.weight += weight_of(drift, weights);
  lighter.inputs += weighted.sum(0);
  lighter.drift += weights.defined() ? at::mv(drift.t(), weights) : drift.sum(0);
  lighter.products.addmm_(drift.t(), weighted);
}

Moments Statistics::finish() && {
  const ExactMath exact;
  const at::Tensor offset = sum_ / total_weight_;
  const at::Tensor lower = products_.div_(total_weight_).addr_(offset, offset, 1, -1).tril_();
  Moments moments;
  moments.tokens = tokens_;
  moments.drift_at = drift_at_;
  moments.mean = origin_ + offset;
  moments.covariance = lower.tril(-1).t().contiguous().add_(lower);
  moments.covariance.diagonal().clamp_min_(0);
  if (auto& [one, other] = halves_; one.products.defined()) {
    if (one.weight > 0 && other.weight > 0) {
      moments.drift_noise = one.covariance().sub_(other.covariance());
      moments.drift_noise *= std::sqrt(one.weight * other.weight) / total_weight_;
    }
    moments.mean_drift = (one.drift + other.drift) / total_weight_;
    moments.drift = one.products.add_(other.products)
                        .div_(total_weight_)
                        .addr_(moments.mean_drift, offset, 1, -1);
  }
  *this = Statistics(drift_at_);
  return moments;
}

std::optional<Moments> Statistics::finish(const Ranks& ranks, const at::Tensor& weight) && {
  const int64_t total = ranks.sum(tokens_);
  if (total == 0) return std::nullopt;
  if (ranks.size() == 1) return std::move(*this).finish();

  const ExactMath exact;
  const DriftAt drift_at = drift_at_;
  const Moments own = tokens_ > 0 ? std::move(*this).finish() : Moments();
  const int64_t features = weight.size(1);
  const at::TensorOptions type = weight.options().dtype(at::kFloat);
  const double share = static_cast<double>(own.tokens) / static_cast<double>(total);
  const auto mean_of = [&](const at::Tensor& mean, int64_t size) {
    return ranks.sum(mean.defined() ? mean * share : at::zeros({size}, type));
  };
  Moments all{.tokens = total, .mean = mean_of(own.mean, features), .drift_at = drift_at};
  // A rank's covariance is about its own mean, which lies this far from the common one.
  const at::Tensor offset = own.tokens > 0 ? own.mean - all.mean : at::Tensor();
  const auto covariance_of = [&](const at::Tensor& covariance, const at::Tensor& left,
                                 int64_t rows) {
    return ranks.sum(covariance.defined() ? covariance.addr_(left, offset).mul_(share)
                                          : at::zeros({rows, features}, type));
  };
  all.covariance = covariance_of(own.covariance, offset, features);
  if (ranks.any(own.drift.defined())) {
    const int64_t rows = weight.size(drift_at == DriftAt::kOutputs ? 0 : 1);
    all.mean_drift = mean_of(own.mean_drift, rows);
    all.drift = covariance_of(own.drift, own.mean_drift, rows);
    all.drift_noise = ranks.sum(own.drift_noise.defined() ? own.drift_noise.mul_(share)
                                                          : at::zeros({rows, features}, type));
  }
  return all;
}

}  // namespace quip::rounding
