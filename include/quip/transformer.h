// Stand-ins for torch's transformer modules, made of quip's layers. Each has its counterpart's
// constructors, checkpoints and results until it is quantized.
#pragma once

#include <quip/attention.h>
#include <quip/linear.h>
#include <torch/nn/modules/transformer.h>
#include <torch/nn/modules/transformercoder.h>

namespace quip {

class QuIPTransformerEncoderLayerImpl
    : public torch::nn::Cloneable<QuIPTransformerEncoderLayerImpl> {
 public:
  QuIPTransformerEncoderLayerImpl(int64_t d_model, int64_t nhead);
  explicit QuIPTransformerEncoderLayerImpl(torch::nn::TransformerEncoderLayerOptions layer_options);

  at::Tensor forward(const at::Tensor& src, const at::Tensor& src_mask = {},
                     const at::Tensor& src_key_padding_mask = {});
  void reset() override;

  torch::nn::TransformerEncoderLayerOptions options;
  QuIPMultiheadAttention self_attn = nullptr;
  QuIPLinear linear1 = nullptr, linear2 = nullptr;
  torch::nn::LayerNorm norm1 = nullptr, norm2 = nullptr;
  torch::nn::Dropout dropout = nullptr, dropout1 = nullptr, dropout2 = nullptr;

 protected:
  FORWARD_HAS_DEFAULT_ARGS({1, torch::nn::AnyValue(at::Tensor())},
                           {2, torch::nn::AnyValue(at::Tensor())})
};

TORCH_MODULE(QuIPTransformerEncoderLayer);

class QuIPTransformerDecoderLayerImpl
    : public torch::nn::Cloneable<QuIPTransformerDecoderLayerImpl> {
 public:
  QuIPTransformerDecoderLayerImpl(int64_t d_model, int64_t nhead);
  explicit QuIPTransformerDecoderLayerImpl(torch::nn::TransformerDecoderLayerOptions layer_options);

  at::Tensor forward(const at::Tensor& tgt, const at::Tensor& memory,
                     const at::Tensor& tgt_mask = {}, const at::Tensor& memory_mask = {},
                     const at::Tensor& tgt_key_padding_mask = {},
                     const at::Tensor& memory_key_padding_mask = {});
  void reset() override;

  torch::nn::TransformerDecoderLayerOptions options;
  QuIPMultiheadAttention self_attn = nullptr, multihead_attn = nullptr;
  QuIPLinear linear1 = nullptr, linear2 = nullptr;
  torch::nn::LayerNorm norm1 = nullptr, norm2 = nullptr, norm3 = nullptr;
  torch::nn::Dropout dropout = nullptr, dropout1 = nullptr, dropout2 = nullptr, dropout3 = nullptr;

 protected:
  FORWARD_HAS_DEFAULT_ARGS({2, torch::nn::AnyValue(at::Tensor())},
                           {3, torch::nn::AnyValue(at::Tensor())},
                           {4, torch::nn::AnyValue(at::Tensor())},
                           {5, torch::nn::AnyValue(at::Tensor())})
};

TORCH_MODULE(QuIPTransformerDecoderLayer);

namespace detail {

/// Copies of one layer, and an optional norm. Unlike torch's, it does not keep the dense original.
template <typename Self, typename Layer>
class LayerStack : public torch::nn::Cloneable<Self> {
 public:
  /// `layer` is torch's or quip's, and dense.
  template <typename Holder>
  LayerStack(const Holder& layer, int64_t num_layers, torch::nn::AnyModule final_norm = {})
      : layer_options_(layer->options), num_layers_(num_layers), norm_(std::move(final_norm)) {
    LayerStack::reset();
    const at::NoGradGuard no_grad;
    const auto given = layer->named_parameters();
    for (const auto& copy : layers->children()) {
      for (const auto& item : copy->named_parameters()) {
        TORCH_CHECK_VALUE(given.contains(item.key()),
                          "quip: a stack's layer must be dense, got one without ", item.key());
        item.value().set_data(given[item.key()].clone());
      }
    }
  }

  void reset() override {
    layers = this->register_module("layers", torch::nn::ModuleList());
    for (int64_t index = 0; index < num_layers_; ++index) {
      layers->push_back(std::make_shared<Layer>(layer_options_));
    }
    if (norm_.is_empty()) return;
    norm = norm_.clone();
    this->register_module("norm", norm.ptr());
  }

  torch::nn::ModuleList layers = nullptr;
  torch::nn::AnyModule norm;

 protected:
  template <typename... Others>
  at::Tensor run(at::Tensor tokens, const Others&... others) {
    for (size_t index = 0; index < layers->size(); ++index) {
      tokens = layers->template at<Layer>(index).forward(tokens, others...);
    }
    return norm.is_empty() ? tokens : norm.forward(tokens);
  }

 private:
  decltype(Layer::options) layer_options_;
  int64_t num_layers_;
  torch::nn::AnyModule norm_;
};

}  // namespace detail

class QuIPTransformerEncoderImpl
    : public detail::LayerStack<QuIPTransformerEncoderImpl, QuIPTransformerEncoderLayerImpl> {
 public:
  using LayerStack::LayerStack;
  explicit QuIPTransformerEncoderImpl(const torch::nn::TransformerEncoderOptions& options);

  at::Tensor forward(const at::Tensor& src, const at::Tensor& src_mask = {},
                     const at::Tensor& src_key_padding_mask = {});

 protected:
  FORWARD_HAS_DEFAULT_ARGS({1, torch::nn::AnyValue(at::Tensor())},
                           {2, torch::nn::AnyValue(at::Tensor())})
};

TORCH_MODULE(QuIPTransformerEncoder);

class QuIPTransformerDecoderImpl
    : public detail::LayerStack<QuIPTransformerDecoderImpl, QuIPTransformerDecoderLayerImpl> {
 public:
  using LayerStack::LayerStack;
  explicit QuIPTransformerDecoderImpl(const torch::nn::TransformerDecoderOptions& options);

  at::Tensor forward(const at::Tensor& tgt, const at::Tensor& memory,
                     const at::Tensor& tgt_mask = {}, const at::Tensor& memory_mask = {},
                     const at::Tensor& tgt_key_padding_mask = {},
                     const at::Tensor& memory_key_padding_mask = {});

 protected:
  FORWARD_HAS_DEFAULT_ARGS({2, torch::nn::AnyValue(at::Tensor())},
                           {3, torch::nn::AnyValue(at::Tensor())},
                           {4, torch::nn::AnyValue(at::Tensor())},
                           {5, torch::nn::AnyValue(at::Tensor())})
};

TORCH_MODULE(QuIPTransformerDecoder);

/// torch's Transformer, with quip's encoder and decoder unless the options name custom ones.
class QuIPTransformerImpl : public torch::nn::TransformerImpl {
 public:
  explicit QuIPTransformerImpl(torch::nn::TransformerOptions transformer_options);

  std::shared_ptr<Module> clone(const Optional<at::Device>& device = {}) const override;
};

TORCH_MODULE(QuIPTransformer);

}  // namespace quip
