// Layers to time as a model meets them: one after another, each with its weights out of cache.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/options.h>

#include <cstdint>
#include <functional>
#include <vector>

namespace quip::cli {

using Forward = std::function<at::Tensor(const at::Tensor&)>;

/// Layers of one kind and shape, with random weights.
struct Layers {
  /// What one layer stores.
  int64_t bytes;
  /// Makes a layer with memory of its own.
  std::function<Forward()> make;
};

/// torch::nn::Linear.
Layers dense_layers(int64_t in_features, int64_t out_features, at::ScalarType type);
/// QuIPLinear.
Layers quantized_layers(int64_t in_features, int64_t out_features, const Options& options);

/// Copies of `block`'s rows, `rows` in all. That is far quicker than drawing every one.
at::Tensor repeat_rows(const at::Tensor& block, int64_t rows);

/// Layers that take turns. If `ring_bytes`, their total size, is several times that of the caches,
/// then each has left the caches by its next turn.
class LayerRing {
 public:
  LayerRing(const Layers& layers, int64_t ring_bytes);

  /// Runs the next layer.
  at::Tensor forward(const at::Tensor& input) { return layers_[calls_++ % layers_.size()](input); }
  int64_t size() const { return std::ssize(layers_); }

 private:
  std::vector<Forward> layers_;
  size_t calls_ = 0;
};

}  // namespace quip::cli
