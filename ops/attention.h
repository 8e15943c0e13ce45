// What torch's MultiheadAttention does between its projections, which it offers only with them.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/compat.h>

#include <cstdint>
#include <tuple>

namespace quip::ops {

/// quip::attention of docs/operators.md.
std::tuple<at::Tensor, at::Tensor> attention(const at::Tensor& query, const at::Tensor& key,
                                             const at::Tensor& value, int64_t num_heads,
                                             const Optional<at::Tensor>& key_padding_mask,
                                             const Optional<at::Tensor>& attn_mask,
                                             const Optional<at::Tensor>& bias_k,
                                             const Optional<at::Tensor>& bias_v, bool add_zero_attn,
                                             double dropout, bool need_weights);

}  // namespace quip::ops
