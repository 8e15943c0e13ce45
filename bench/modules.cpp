// The C++ column of bench/features/layers.py, whose shapes these repeat.
#include <quip/quip.h>
#include <torch/nn/modules/linear.h>

#include "bench/harness.h"
#include "bench/parts.h"

namespace quip::bench {
namespace {

namespace nn = torch::nn;

template <typename Module>
at::Tensor output_of(Module& module, const at::Tensor& input) {
  if constexpr (std::is_base_of_v<nn::MultiheadAttentionImpl, typename Module::ContainedType>) {
    return std::get<0>(module->forward(input, input, input, {}, /*need_weights=*/false));
  } else {
    return module->forward(input);
  }
}

/// `settings` are for the constructors of both torch's module and ours.
template <typename Dense, typename Ours, typename Settings>
void add_kind(const std::string& name, const Settings& settings, const std::vector<int64_t>& small,
              const std::vector<int64_t>& large) {
  const auto draw = [=](const std::vector<int64_t>& shape) {
    if constexpr (std::is_same_v<Dense, nn::Embedding>) {
      return at::randint(settings.num_embeddings(), shape, at::kLong);
    } else {
      return at::randn(shape);
    }
  };
  const auto quantized = shared([=] {
    Ours module(settings);
    quantize(
        *module, std::vector{draw(large)}, [&](const auto& x) { return output_of(module, x); },
        Options().bits(2).layers("all"));
    return module.ptr();
  });
  const auto add_size = [&](const std::string& size, const std::vector<int64_t>& shape) {
    const auto calls = [=](auto module) -> Loop {
      module->eval();
      return [module, input = draw(shape)](benchmark::State& state) mutable {
        while (state.KeepRunning()) output_of(module, input);
      };
    };
    add(name, "float32-" + size, [=](int64_t /*batch*/) { return calls(Dense(settings)); });
    add(name, "quip2-" + size, [=](int64_t /*batch*/) { return calls(Ours(quantized())); });
  };
  add_size("small", small);
  add_size("large", large);
}

}  // namespace

void add_modules() {
  add_kind<nn::Linear, QuIPLinear>("linear", nn::LinearOptions(1000, 3000), {1, 1000}, {300, 1000});
  add_kind<nn::Embedding, QuIPEmbedding>("embedding", nn::EmbeddingOptions(30000, 600), {1, 7},
                                         {50, 100});
  add_kind<nn::Conv1d, QuIPConv1d>("conv1d", nn::Conv1dOptions(200, 300, 5), {1, 200, 20},
                                   {8, 200, 1000});
  add_kind<nn::Conv2d, QuIPConv2d>("conv2d", nn::Conv2dOptions(96, 160, 3).padding(1),
                                   {1, 96, 14, 14}, {8, 96, 56, 56});
  add_kind<nn::MultiheadAttention, QuIPMultiheadAttention>(
      "attention", nn::MultiheadAttentionOptions(640, 10), {10, 1, 640}, {300, 8, 640});
  add_kind<nn::TransformerEncoderLayer, QuIPTransformerEncoderLayer>(
      "transformer", nn::TransformerEncoderLayerOptions(640, 10), {10, 1, 640}, {300, 8, 640});
}

}  // namespace quip::bench
