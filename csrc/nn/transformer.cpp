#include <ATen/ATen.h>
#include <quip/transformer.h>

namespace quip {
namespace {

namespace nn = torch::nn;

struct Activation {
  at::Tensor input;

  at::Tensor operator()(torch::enumtype::kReLU /*name*/) const { return at::relu(input); }
  at::Tensor operator()(torch::enumtype::kGELU /*name*/) const { return at::gelu(input); }
  at::Tensor operator()(const std::function<at::Tensor(const at::Tensor&)>& function) const {
    return function(input);
  }
};

/// Registers a layer's children, which the two kinds of layer size alike.
template <typename Layer>
struct Parts {
  Layer& layer;

  void attention(const char* name, QuIPMultiheadAttention& child) const {
    const auto& options = layer.options;
    add(name, child,
        nn::MultiheadAttentionOptions(options.d_model(), options.nhead())
            .dropout(options.dropout()));
  }
  void norm(const char* name, nn::LayerNorm& child) const {
    add(name, child, nn::LayerNormOptions({layer.options.d_model()}));
  }
  void dropout(const char* name, nn::Dropout& child) const {
    add(name, child, layer.options.dropout());
  }
  void feed_forward() const {
    add("linear1", layer.linear1, layer.options.d_model(), layer.options.dim_feedforward());
    dropout("dropout", layer.dropout);
    add("linear2", layer.linear2, layer.options.dim_feedforward(), layer.options.d_model());
  }

  template <typename Holder, typename... Arguments>
  void add(const char* name, Holder& child, const Arguments&... arguments) const {
    child = layer.register_module(name, Holder(arguments...));
  }
};

template <typename Layer>
at::Tensor feed_forward(Layer& layer, const at::Tensor& tokens) {
  const Activation activation{layer.linear1(tokens)};
  return layer.linear2(layer.dropout(visit(activation, layer.options.activation())));
}

at::Tensor attended(QuIPMultiheadAttention& attention, const at::Tensor& queries,
                    const at::Tensor& memory, const at::Tensor& mask, const at::Tensor& padding) {
  return std::get<0>(attention(queries, memory, memory, padding, /*need_weights=*/false, mask));
}

template <typename Stack, typename LayerOptions, typename Layer>
nn::AnyModule stack_for(const nn::TransformerOptions& options, int64_t num_layers) {
  const Layer layer(LayerOptions(options.d_model(), options.nhead())
                        .dim_feedforward(options.dim_feedforward())
                        .dropout(options.dropout())
                        .activation(options.activation()));
  const nn::LayerNorm norm(nn::LayerNormOptions({options.d_model()}));
  return nn::AnyModule(Stack(layer, num_layers, nn::AnyModule(norm)));
}

nn::TransformerOptions with_quip_stacks(nn::TransformerOptions options) {
  if (options.custom_encoder().is_empty()) {
    options.custom_encoder(
        stack_for<QuIPTransformerEncoder, nn::TransformerEncoderLayerOptions,
                  QuIPTransformerEncoderLayer>(options, options.num_encoder_layers()));
  }
  if (options.custom_decoder().is_empty()) {
    options.custom_decoder(
        stack_for<QuIPTransformerDecoder, nn::TransformerDecoderLayerOptions,
                  QuIPTransformerDecoderLayer>(options, options.num_decoder_layers()));
  }
  return options;
}

}  // namespace

QuIPTransformerEncoderLayerImpl::QuIPTransformerEncoderLayerImpl(int64_t d_model, int64_t nhead)
    : QuIPTransformerEncoderLayerImpl(nn::TransformerEncoderLayerOptions(d_model, nhead)) {}

QuIPTransformerEncoderLayerImpl::QuIPTransformerEncoderLayerImpl(
    nn::TransformerEncoderLayerOptions layer_options)
    : options(std::move(layer_options)) {
  QuIPTransformerEncoderLayerImpl::reset();
}

void QuIPTransformerEncoderLayerImpl::reset() {
  const Parts<QuIPTransformerEncoderLayerImpl> parts{*this};
  parts.attention("self_attn", self_attn);
  parts.feed_forward();
  parts.norm("norm1", norm1);
  parts.norm("norm2", norm2);
  parts.dropout("dropout1", dropout1);
  parts.dropout("dropout2", dropout2);
}

at::Tensor QuIPTransformerEncoderLayerImpl::forward(const at::Tensor& src,
                                                    const at::Tensor& src_mask,
                                                    const at::Tensor& src_key_padding_mask) {
  const at::Tensor tokens =
      norm1(src + dropout1(attended(self_attn, src, src, src_mask, src_key_padding_mask)));
  return norm2(tokens + dropout2(feed_forward(*this, tokens)));
}

QuIPTransformerDecoderLayerImpl::QuIPTransformerDecoderLayerImpl(int64_t d_model, int64_t nhead)
    : QuIPTransformerDecoderLayerImpl(nn::TransformerDecoderLayerOptions(d_model, nhead)) {}

QuIPTransformerDecoderLayerImpl::QuIPTransformerDecoderLayerImpl(
    nn::TransformerDecoderLayerOptions layer_options)
    : options(std::move(layer_options)) {
  QuIPTransformerDecoderLayerImpl::reset();
}

void QuIPTransformerDecoderLayerImpl::reset() {
  const Parts<QuIPTransformerDecoderLayerImpl> parts{*this};
  parts.attention("self_attn", self_attn);
  parts.attention("multihead_attn", multihead_attn);
  parts.feed_forward();
  parts.norm("norm1", norm1);
  parts.norm("norm2", norm2);
  parts.norm("norm3", norm3);
  parts.dropout("dropout1", dropout1);
  parts.dropout("dropout2", dropout2);
  parts.dropout("dropout3", dropout3);
}

at::Tensor QuIPTransformerDecoderLayerImpl::forward(const at::Tensor& tgt, const at::Tensor& memory,
                                                    const at::Tensor& tgt_mask,
                                                    const at::Tensor& memory_mask,
                                                    const at::Tensor& tgt_key_padding_mask,
                                                    const at::Tensor& memory_key_padding_mask) {
  at::Tensor tokens =
      norm1(tgt + dropout1(attended(self_attn, tgt, tgt, tgt_mask, tgt_key_padding_mask)));
  tokens = norm2(tokens + dropout2(attended(multihead_attn, tokens, memory, memory_mask,
                                            memory_key_padding_mask)));
  return norm3(tokens + dropout3(feed_forward(*this, tokens)));
}

QuIPTransformerEncoderImpl::QuIPTransformerEncoderImpl(const nn::TransformerEncoderOptions& options)
    : LayerStack(options.encoder_layer(), options.num_layers(), options.norm()) {}

at::Tensor QuIPTransformerEncoderImpl::forward(const at::Tensor& src, const at::Tensor& src_mask,
                                               const at::Tensor& src_key_padding_mask) {
  return run(src, src_mask, src_key_padding_mask);
}

QuIPTransformerDecoderImpl::QuIPTransformerDecoderImpl(const nn::TransformerDecoderOptions& options)
    : LayerStack(options.decoder_layer(), options.num_layers(), options.norm()) {}

at::Tensor QuIPTransformerDecoderImpl::forward(const at::Tensor& tgt, const at::Tensor& memory,
                                               const at::Tensor& tgt_mask,
                                               const at::Tensor& memory_mask,
                                               const at::Tensor& tgt_key_padding_mask,
                                               const at::Tensor& memory_key_padding_mask) {
  return run(tgt, memory, tgt_mask, memory_mask, tgt_key_padding_mask, memory_key_padding_mask);
}

QuIPTransformerImpl::QuIPTransformerImpl(nn::TransformerOptions transformer_options)
    : TransformerImpl(with_quip_stacks(transformer_options)) {
  // The options would otherwise keep a dense copy of each stack.
  options = std::move(transformer_options);
}

std::shared_ptr<nn::Module> QuIPTransformerImpl::clone(const Optional<at::Device>& device) const {
  auto copy = std::make_shared<QuIPTransformerImpl>(*this);
  copy->encoder = encoder.clone(device);
  copy->decoder = decoder.clone(device);
  copy->replace_module("encoder", copy->encoder.ptr());
  copy->replace_module("decoder", copy->decoder.ptr());
  return copy;
}

}  // namespace quip
