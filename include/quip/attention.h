#pragma once

#include <quip/composite.h>
#include <torch/nn/modules/activation.h>

#include <tuple>

namespace quip {

/// Stands in for torch::nn::MultiheadAttention, with the same constructors, parameters, checkpoints
/// and results until it is quantized. Its layers are then q_proj, k_proj, v_proj and out_proj.
class QuIPMultiheadAttentionImpl
    : public detail::StandIn<QuIPMultiheadAttentionImpl, torch::nn::MultiheadAttentionImpl> {
 public:
  using StandIn::StandIn;

  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): torch's is not virtual.
  std::tuple<at::Tensor, at::Tensor> forward(const at::Tensor& query, const at::Tensor& key,
                                             const at::Tensor& value,
                                             const at::Tensor& key_padding_mask = {},
                                             bool need_weights = true,
                                             const at::Tensor& attn_mask = {},
                                             bool average_attn_weights = true);

  std::vector<std::string> layer_names() const override;
  std::vector<Matrix> matrices() const override;

 private:
  std::vector<std::string> dense_names() const override;
  void check_mirrors(const std::vector<QuIPLinear>& layers) const;
  std::vector<std::pair<std::string, at::Tensor*>> kept() override;
  void mirror(const std::vector<QuIPLinear>& layers) override;
};

TORCH_MODULE(QuIPMultiheadAttention);

}  // namespace quip
