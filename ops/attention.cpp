#include "ops/attention.h"

#include <ATen/ATen.h>
#include <torch/library.h>

#include <cmath>
#include <limits>

namespace quip::ops {
namespace {

bool is_given(const Optional<at::Tensor>& tensor) { return tensor && tensor->defined(); }

/// A true entry forbids attention, and any other mask is added to the scores.
at::Tensor additive(const at::Tensor& mask, const at::Tensor& query, const char* name) {
  if (mask.is_floating_point()) return mask.to(query.scalar_type());
  TORCH_CHECK_TYPE(mask.scalar_type() == at::kBool, "quip: ", name,
                   " must be boolean or floating, got ", mask.scalar_type());
  return at::zeros_like(mask, query.options())
      .masked_fill(mask, -std::numeric_limits<double>::infinity());
}

/// Both masks as one that broadcasts to (batch, heads, queries, keys), or undefined.
at::Tensor merge_masks(const Optional<at::Tensor>& padding, const Optional<at::Tensor>& pairs,
                       const at::Tensor& query, const at::Tensor& key, int64_t num_heads) {
  at::Tensor merged;
  if (pairs && pairs->defined()) {
    const bool fits = (pairs->dim() == 2 || pairs->dim() == 3) &&
                      pairs->sym_size(-2) == query.sym_size(1) &&
                      pairs->sym_size(-1) == key.sym_size(1);
    TORCH_CHECK_VALUE(fits, "quip: attn_mask must have shape (queries, keys) or (batch * heads, ",
                      "queries, keys), got ", pairs->sym_sizes());
    merged = additive(*pairs, query, "attn_mask");
    if (merged.dim() == 3) merged = merged.unflatten(0, {-1, num_heads});
  }
  if (!padding || !padding->defined()) return merged;
  const bool fits = padding->dim() == 2 && padding->sym_size(0) == key.sym_size(0) &&
                    padding->sym_size(1) == key.sym_size(1);
  TORCH_CHECK_VALUE(fits, "quip: key_padding_mask must have shape (batch, keys), got ",
                    padding->sym_sizes());
  const at::Tensor of_keys =
      additive(*padding, query, "key_padding_mask").unsqueeze(1).unsqueeze(1);
  return merged.defined() ? merged + of_keys : of_keys;
}

/// The arguments are (batch, heads, tokens, features). It is a template because only then may it
/// ask whether this version of torch has the fused operator.
template <typename Tensor>
std::tuple<Tensor, Tensor> attend(const Tensor& query, const Tensor& key, const Tensor& value,
                                  const Tensor& mask, double dropout, double scale,
                                  bool need_weights) {
  if constexpr (requires { scaled_dot_product_attention(query, key, value); }) {
    if (!need_weights) {
      const Optional<Tensor> given = mask.defined() ? Optional<Tensor>(mask) : Optional<Tensor>();
      return {scaled_dot_product_attention(query, key, value, given, dropout),
              at::empty({0}, query.options())};
    }
  }
  const Tensor scores = at::matmul(query * scale, key.transpose(2, 3));
  const Tensor weights =
      at::dropout((mask.defined() ? scores + mask : scores).softmax(-1), dropout, /*train=*/true);
  return {at::matmul(weights, value), need_weights ? weights : at::empty({0}, query.options())};
}

}  // namespace

std::tuple<at::Tensor, at::Tensor> attention(const at::Tensor& query, const at::Tensor& key,
                                             const at::Tensor& value, int64_t num_heads,
                                             const Optional<at::Tensor>& key_padding_mask,
                                             const Optional<at::Tensor>& attn_mask,
                                             const Optional<at::Tensor>& bias_k,
                                             const Optional<at::Tensor>& bias_v, bool add_zero_attn,
                                             double dropout, bool need_weights) {
  const bool fits = query.dim() == 3 && key.dim() == 3 && key.sym_sizes() == value.sym_sizes() &&
                    query.sym_size(0) == key.sym_size(0);
  TORCH_CHECK_VALUE(fits, "quip: query, key and value must be (batch, tokens, features), with one ",
                    "batch and as many values as keys, got ", query.sym_sizes(), ", ",
                    key.sym_sizes(), " and ", value.sym_sizes());
  const int64_t features = query.sym_size(2).guard_int(__FILE__, __LINE__);
  TORCH_CHECK_VALUE(num_heads > 0 && features % num_heads == 0, "quip: num_heads must divide ",
                    features, " features, got ", num_heads);
  TORCH_CHECK_VALUE(is_given(bias_k) == is_given(bias_v),
                    "quip: bias_k and bias_v must be given together, got only one");

  const auto by_head = [&](const at::Tensor& tokens) {
    return tokens.unflatten(2, {num_heads, features / num_heads}).transpose(1, 2);
  };
  const auto extended = [&](at::Tensor tokens, const Optional<at::Tensor>& bias) {
    if (bias && bias->defined()) {
      const at::Tensor token = bias->to(tokens.scalar_type()).expand_as(tokens.slice(1, 0, 1));
      tokens = at::cat({tokens, token}, 1);
    }
    return by_head(add_zero_attn ? at::constant_pad_nd(tokens, {0, 0, 0, 1}) : tokens);
  };
  at::Tensor mask = merge_masks(key_padding_mask, attn_mask, query, key, num_heads);
  const int64_t added_keys = int64_t{is_given(bias_k)} + int64_t{add_zero_attn};
  if (mask.defined() && added_keys > 0) mask = at::constant_pad_nd(mask, {0, added_keys});

  const double scale = std::sqrt(static_cast<double>(num_heads) / static_cast<double>(features));
  const auto [output, weights] =
      attend(by_head(query), extended(key, bias_k), extended(value, bias_v), mask, dropout, scale,
             need_weights);
  return {output.transpose(1, 2).flatten(2), weights};
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def(
      "attention(Tensor query, Tensor key, Tensor value, int num_heads, Tensor? key_padding_mask, "
      "Tensor? attn_mask, Tensor? bias_k, Tensor? bias_v, bool add_zero_attn, float dropout, "
      "bool need_weights) -> (Tensor, Tensor)",
      &attention);
}

}  // namespace quip::ops
