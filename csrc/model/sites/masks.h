// Which of a batch's tokens are padding.
#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "base/row_view.h"

namespace quip::model {

/// A batch's masks, which are zero at padding. Each serves the layers whose tokens have its shape.
class Masks {
 public:
  Masks() = default;
  explicit Masks(const at::Tensor& mask) { add(mask); }

  /// Ignores an undefined tensor. Where masks of one shape differ, a token counts as real.
  void add(const at::Tensor& mask);
  /// A flag for each token, or undefined if no mask fits.
  at::Tensor flags_for(const RowView& rows) const;

  bool marks_padding() const;
  bool is_ambiguous() const { return is_ambiguous_; }

 private:
  std::vector<at::Tensor> masks_;
  bool is_ambiguous_ = false;
};

/// (tokens, features), less those whose flag is zero. `flags` may be undefined.
at::Tensor without_padding(const RowView& rows, const at::Tensor& flags);

/// Returns an argument called attention_mask if it holds ones at real tokens and zeros elsewhere.
/// An additive mask has the same name, and gives an undefined tensor.
at::Tensor token_mask(const at::Tensor& mask);

}  // namespace quip::model
