#include "rounding/statistics.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/exact_math.h"

namespace quip::rounding {
namespace {

/// products += weightedᵀ x, which is symmetric, for about half the work: blocks above the diagonal
/// are left out.
void add_lower_products(const at::Tensor& products, const at::Tensor& weighted,
                        const at::Tensor& x) {
  constexpr int64_t kBlock = 384;
  for_each_band(0, x.size(1), kBlock, [&](int64_t first, int64_t last) {
    products.slice(0, first, last)
        .slice(1, 0, last)
        .addmm_(weighted.slice(1, first, last).t(), x.slice(1, 0, last));
  });
}

}  // namespace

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
  total_weight_ +=
      weights.defined() ? weights.sum().item<double>() : static_cast<double>(inputs.size(0));
  const at::Tensor x = inputs - origin_;
  const at::Tensor weighted = weights.defined() ? x * weights.unsqueeze(1) : x;
  sum_ += weighted.sum(0);
  add_lower_products(products_, weighted, x);

  if (!drift.defined()) return;
  if (!drift_sum_.defined()) {
    drift_sum_ = at::zeros_like(drift[0]);
    drift_products_ = at::zeros({drift.size(1), features}, inputs.options());
  }
  drift_sum_ += weights.defined() ? at::mv(drift.t(), weights) : drift.sum(0);
  drift_products_.addmm_(drift.t(), weighted);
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
  if (drift_sum_.defined()) {
    moments.mean_drift = drift_sum_ / total_weight_;
    moments.drift = drift_products_.div_(total_weight_).addr_(moments.mean_drift, offset, 1, -1);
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
  }
  return all;
}

}  // namespace quip::rounding
