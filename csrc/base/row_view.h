// The vectors that a layer multiplies, as a view. A convolution's patches overlap there, and take
// many times its input's memory once they are rows of a matrix.
#pragma once

#include <ATen/ATen.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <cstdint>
#include <vector>

namespace quip {

struct RowView {
  /// (tokens..., features...)
  at::Tensor values;
  int64_t feature_dims = 1;

  int64_t token_dims() const { return values.dim() - feature_dims; }
  at::IntArrayRef token_sizes() const { return values.sizes().slice(0, token_dims()); }
  int64_t tokens() const { return c10::multiply_integers(token_sizes()); }
  int64_t features() const { return c10::multiply_integers(values.sizes().slice(token_dims())); }
  /// (tokens, features), which may be a copy.
  at::Tensor matrix() const { return values.reshape({tokens(), features()}); }

  /// Consecutive runs of the tokens, whose matrices take little memory beside the view's.
  std::vector<RowView> parts() const {
    constexpr int64_t kMostEntries = 1 << 22;
    if (feature_dims == 1 || token_dims() == 0 || values.numel() <= kMostEntries) return {*this};
    const int64_t at_once = kMostEntries / (values.numel() / values.size(0));
    std::vector<RowView> all;
    for (const at::Tensor& run : at_once > 0 ? values.split(at_once) : values.unbind()) {
      std::ranges::copy(RowView{run, feature_dims}.parts(), std::back_inserter(all));
    }
    return all;
  }
};

}  // namespace quip
