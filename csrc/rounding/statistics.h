// What the method needs to know about a layer's inputs.
#pragma once

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>
#include <optional>

#include "base/ranks.h"

namespace quip::rounding {

/// Where the drift d is measured: what the dense model has there, less what the layers that are
/// already quantized give.
enum class DriftAt { kInputs, kOutputs };

/// In float32. x is an input that the quantized layers before give.
struct Moments {
  int64_t tokens = 0;
  at::Tensor mean;        // E[x]
  at::Tensor covariance;  // cov(x, x)
  at::Tensor mean_drift;  // E[d], or undefined
  at::Tensor drift;       // cov(d, x), or undefined
  DriftAt drift_at = DriftAt::kInputs;
  /// One draw of the sampling error in `drift`, from two halves of the tokens; or undefined.
  at::Tensor drift_noise;
  /// The same for `covariance`, with both halves taken about `mean`.
  at::Tensor covariance_noise;
  /// The weight of the first half's tokens over that of the second's.
  double odds = 1;

  /// The covariance about `mean` of half 0 or 1. It needs `covariance_noise`.
  at::Tensor half_covariance(int half) const;
  Moments to(at::Device device) const;
  /// As if `count` more tokens had come, which are like those of `prior`.
  Moments with_prior(const Moments& prior, int64_t count) const;

  /// For inputs that are alike in every direction, and have no mean.
  static Moments white(int64_t features, at::Device device);
};

/// Sums moments over batches, in memory that does not grow with them.
class Statistics {
 public:
  explicit Statistics(DriftAt drift_at = DriftAt::kInputs) : drift_at_(drift_at) {}
  /// In half the memory, and with no draws of the sampling error.
  static Statistics undivided();

  /// Which half a token joins then depends on its batch, and not on which rank runs that.
  void begin_batch(size_t number) { turn_ = number; }
  /// `inputs` is (tokens, features) of any floating type. So is `drift`, unless it is undefined.
  /// `weights` (tokens), if defined, are positive, and say how much each token counts.
  void add(const at::Tensor& inputs, const at::Tensor& drift = {}, const at::Tensor& weights = {});
  int64_t tokens() const { return tokens_; }
  /// The undivided sum of products, for a caller that keeps its memory elsewhere.
  const at::Tensor& products() const { return halves_[0].products; }
  DriftAt drift_at() const { return drift_at_; }
  /// Needs at least one token, and uses up the sums.
  Moments finish() &&;
  /// The moments of all ranks' tokens, if there are any. `weight` is that of the layer.
  std::optional<Moments> finish(const Ranks& ranks, const at::Tensor& weight) &&;

 private:
  /// Weighted sums over some of the tokens, whose inputs are taken about `origin_`.
  struct Sums {
    double weight = 0;
    at::Tensor inputs;
    /// Only the lower triangle.
    at::Tensor products;
    /// Undefined until a token has a drift.
    at::Tensor drift;
    at::Tensor drift_products;
  };

  void add_chunk(const at::Tensor& inputs, const at::Tensor& drift, const at::Tensor& weights);
  void add_to(Sums& sums, const at::Tensor& inputs, const at::Tensor& drift,
              const at::Tensor& weights) const;
  /// `like` has a zero for each input. `drift_rows` is 0 if no rank has a drift.
  Moments finish(const Ranks& ranks, const at::Tensor& like, int64_t drift_rows);

  DriftAt drift_at_;
  bool is_divided_ = true;
  /// Whether the products may be of bfloat16.
  bool is_rough_ = false;
  int64_t tokens_ = 0;
  /// The first chunk's mean. About zero, a large mean would drown the covariance.
  at::Tensor origin_;
  /// Whole chunks go to one half or the other, since neighbouring tokens share their noise.
  std::array<Sums, 2> halves_;
  size_t turn_ = 0;
};

}  // namespace quip::rounding
