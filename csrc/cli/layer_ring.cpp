#include "cli/layer_ring.h"

#include <ATen/ATen.h>
#include <quip/linear.h>
#include <torch/nn/modules/linear.h>

#include <algorithm>
#include <cmath>

#include "format/random_state.h"
#include "kernels/layout.h"

namespace quip::cli {

at::Tensor repeat_rows(const at::Tensor& block, int64_t rows) {
  return block.repeat({kernels::ceil_div(rows, block.size(0)), 1}).narrow(0, 0, rows);
}

// Modules start as 1 x 1, since their constructors would draw every weight.
Layers dense_layers(int64_t in_features, int64_t out_features, at::ScalarType type) {
  const at::Tensor block = (at::randn({16, in_features}) / std::sqrt(in_features)).to(type);
  const auto make = [=]() -> Forward {
    torch::nn::Linear layer(1, 1);
    layer->weight = repeat_rows(block, out_features);
    layer->bias = at::zeros({out_features}, type);
    return [layer = layer.ptr()](const at::Tensor& input) { return layer->forward(input); };
  };
  return {(in_features + 1) * out_features * block.element_size(), make};
}

Layers quantized_layers(int64_t in_features, int64_t out_features, const Options& options) {
  const LayerState state = format::random_state(in_features, out_features, options);
  const auto make = [=]() -> Forward {
    LayerState copy = state;
    for (at::Tensor& tensor : copy.tensors) tensor = tensor.clone();
    QuIPLinear layer(1, 1);
    layer->options = {in_features, out_features};
    layer->set_state(std::move(copy));
    return [layer = layer.ptr()](const at::Tensor& input) { return layer->forward(input); };
  };
  return {state.bytes(), make};
}

LayerRing::LayerRing(const Layers& layers, int64_t ring_bytes) {
  // Layers so small that this many stay in cache would do so in a model too.
  constexpr int64_t kMostLayers = 4096;
  layers_.resize(std::min(kernels::ceil_div(ring_bytes, layers.bytes), kMostLayers));
  std::ranges::generate(layers_, layers.make);
}

}  // namespace quip::cli
