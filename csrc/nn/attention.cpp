#include <ATen/ATen.h>
#include <quip/attention.h>

#include <algorithm>
#include <span>

#include "nn/padding_watch.h"
#include "nn/tensors.h"
#include "ops/attention.h"

namespace quip {
namespace {

/// The layers' weights or biases end to end, in the shape of `like`.
at::Tensor stacked(std::span<const QuIPLinear> layers, at::Tensor QuIPLinearImpl::* member,
                   const at::Tensor& like) {
  if (!like.defined()) return like;
  std::vector<at::Tensor> parts;
  for (const QuIPLinear& layer : layers) {
    if (layer->is_quantized()) return placeholder(like.sizes(), layer->weight.options());
    parts.push_back(((*layer).*member).detach());
  }
  return read_only(parts.size() == 1 ? parts.front() : at::cat(parts));
}

}  // namespace

std::tuple<at::Tensor, at::Tensor> QuIPMultiheadAttentionImpl::forward(
    const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
    const at::Tensor& key_padding_mask, bool need_weights, const at::Tensor& attn_mask,
    bool average_attn_weights) {
  PaddingWatch::note(key_padding_mask);
  std::vector<QuIPLinear> own = layers();
  if (own.empty()) {
    return MultiheadAttentionImpl::forward(query, key, value, key_padding_mask, need_weights,
                                           attn_mask, average_attn_weights);
  }
  check_mirrors(own);
  const at::Tensor q = own[0](query).transpose(0, 1);
  const at::Tensor k = own[1](key).transpose(0, 1);
  const at::Tensor v = own[2](value).transpose(0, 1);
  // Unlike Python's, torch's C++ module adds attn_mask to the scores even if it is boolean.
  const auto [output, weights] = ops::attention(
      q, k, v, options.num_heads(), key_padding_mask,
      attn_mask.defined() ? attn_mask.to(q.scalar_type()) : attn_mask, bias_k, bias_v,
      options.add_zero_attn(), is_training() ? options.dropout() : 0, need_weights);
  const at::Tensor result = own[3](output.transpose(0, 1));
  if (!need_weights) return {result, at::Tensor()};
  return {result, average_attn_weights ? weights.mean(1) : weights};
}

void QuIPMultiheadAttentionImpl::check_mirrors(const std::vector<QuIPLinear>& layers) const {
  // While the model is being quantized, the dense parameters are still here.
  if (std::ranges::none_of(layers, [](const auto& layer) { return layer->is_quantized(); })) return;
  require_unreplaced(in_proj_weight, "in_proj_weight", _qkv_same_embed_dim);
  require_unreplaced(q_proj_weight, "q_proj_weight", !_qkv_same_embed_dim);
  require_unreplaced(k_proj_weight, "k_proj_weight", !_qkv_same_embed_dim);
  require_unreplaced(v_proj_weight, "v_proj_weight", !_qkv_same_embed_dim);
  require_unreplaced(in_proj_bias, "in_proj_bias", options.bias());
  require_unreplaced(out_proj->weight, "out_proj->weight");
  require_unreplaced(out_proj->bias, "out_proj->bias", options.bias());
}

std::vector<std::string> QuIPMultiheadAttentionImpl::layer_names() const {
  return {"q_proj", "k_proj", "v_proj", "out_proj"};
}

std::vector<std::string> QuIPMultiheadAttentionImpl::dense_names() const {
  return {"in_proj_weight", "q_proj_weight", "k_proj_weight",
          "v_proj_weight",  "in_proj_bias",  "out_proj"};
}

std::vector<detail::Composite::Matrix> QuIPMultiheadAttentionImpl::matrices() const {
  const std::vector<at::Tensor> weights =
      _qkv_same_embed_dim ? in_proj_weight.chunk(3)
                          : std::vector{q_proj_weight, k_proj_weight, v_proj_weight};
  const std::vector<at::Tensor> biases =
      in_proj_bias.defined() ? in_proj_bias.chunk(3) : std::vector<at::Tensor>(3);
  return {{weights[0], biases[0]},
          {weights[1], biases[1]},
          {weights[2], biases[2]},
          {out_proj->weight, out_proj->bias}};
}

std::vector<std::pair<std::string, at::Tensor*>> QuIPMultiheadAttentionImpl::kept() {
  return {{"bias_k", &bias_k}, {"bias_v", &bias_v}};
}

void QuIPMultiheadAttentionImpl::mirror(const std::vector<QuIPLinear>& layers) {
  const std::span all(layers);
  in_proj_weight = stacked(all.first(3), &QuIPLinearImpl::weight, in_proj_weight);
  in_proj_bias = stacked(all.first(3), &QuIPLinearImpl::bias, in_proj_bias);
  q_proj_weight = stacked(all.subspan(0, 1), &QuIPLinearImpl::weight, q_proj_weight);
  k_proj_weight = stacked(all.subspan(1, 1), &QuIPLinearImpl::weight, k_proj_weight);
  v_proj_weight = stacked(all.subspan(2, 1), &QuIPLinearImpl::weight, v_proj_weight);
  // A copy without registrations, which would keep the dense parameters alive.
  out_proj = torch::nn::Linear(std::make_shared<torch::nn::LinearImpl>(*out_proj));
  static_cast<Module&>(*out_proj) = Module();
  out_proj->weight = stacked(all.last(1), &QuIPLinearImpl::weight, out_proj->weight);
  out_proj->bias = stacked(all.last(1), &QuIPLinearImpl::bias, out_proj->bias);
}

}  // namespace quip
