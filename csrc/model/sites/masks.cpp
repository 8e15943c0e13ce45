#include "model/sites/masks.h"

#include <ATen/ATen.h>

#include <algorithm>

namespace quip::model {

void Masks::add(const at::Tensor& mask) {
  if (!mask.defined()) return;
  const at::Tensor real = mask.ne(0);
  const auto alike = std::ranges::find(masks_, real.sizes(), &at::Tensor::sizes);
  if (alike == masks_.end()) return masks_.push_back(real);
  const at::Tensor beside = real.to(alike->device());
  is_ambiguous_ |= !alike->equal(beside);
  *alike = alike->logical_or(beside);
}

at::Tensor Masks::flags_for(const RowView& rows) const {
  const auto found = std::ranges::find_if(masks_, [&](const at::Tensor& mask) {
    return rows.token_dims() == 1 ? mask.numel() == rows.tokens()
                                  : mask.sizes() == rows.token_sizes();
  });
  return found != masks_.end() ? found->flatten() : at::Tensor();
}

bool Masks::marks_padding() const {
  return std::ranges::any_of(masks_,
                             [](const at::Tensor& mask) { return !mask.all().item<bool>(); });
}

at::Tensor without_padding(const RowView& rows, const at::Tensor& flags) {
  if (!flags.defined()) return rows.matrix();
  return rows.matrix().index_select(0, flags.nonzero().flatten().to(rows.values.device()));
}

at::Tensor token_mask(const at::Tensor& mask) {
  const bool marks_tokens = mask.defined() && mask.eq(1).any().item<bool>() &&
                            mask.eq(1).logical_or(mask.eq(0)).all().item<bool>();
  return marks_tokens ? mask : at::Tensor();
}

}  // namespace quip::model
