#pragma once

#include <quip/compat.h>
#include <quip/layer_state.h>
#include <quip/options.h>
#include <torch/nn/module.h>
#include <torch/nn/options/linear.h>
#include <torch/nn/pimpl.h>

#include <functional>
#include <memory>

namespace quip {

namespace detail {
class Composite;
}
namespace ops {
class Window;
}

/// Stands in for torch::nn::Linear. It has the same parameters, checkpoints and results until it
/// is quantized, or loads a quantized checkpoint. From then on it holds only buffers. Whatever a
/// subclass registers is left as it is.
class QuIPLinearImpl : public torch::nn::Module {
 public:
  QuIPLinearImpl(int64_t in_features, int64_t out_features);
  explicit QuIPLinearImpl(const torch::nn::LinearOptions& linear_options);

  at::Tensor forward(const at::Tensor& input);

  /// Makes the layer dense, with a new random weight and bias.
  void reset();
  void reset_parameters();

  /// Quantizes this layer alone, for inputs like `inputs` (..., in_features).
  void quantize(const at::Tensor& inputs, const Options& quantize_options = {});
  bool is_quantized() const { return !state_.tensors.empty(); }
  /// The weight that the layer stands for, in the type of `weight`.
  at::Tensor dequantize() const;

  /// Empty while the layer is dense.
  const LayerState& state() const { return state_; }
  /// Replaces the weights with `state`, which must be of this layer's shape.
  void set_state(LayerState state);

  std::shared_ptr<Module> clone(const Optional<at::Device>& device = {}) const override;
  /// The state moves to a device but keeps its types: a quantized layer follows its input's type.
  void to(at::Device device, at::ScalarType dtype, bool non_blocking = false) override;
  void to(at::ScalarType dtype, bool non_blocking = false) override;
  void to(at::Device device, bool non_blocking = false) override;
  /// Loads a dense or a quantized checkpoint, regardless of what the layer holds now.
  void load(torch::serialize::InputArchive& archive) override;
  void pretty_print(std::ostream& stream) const override;

  torch::nn::LinearOptions options;
  /// Once quantized, these keep their shape, type and device, take no memory and read as NaN.
  /// Writing to them throws, and so does the next forward if they are replaced.
  at::Tensor weight;
  at::Tensor bias;

 private:
  friend class ProbeGuard;
  friend class CheckpointLoader;
  friend class detail::Composite;
  friend class QuIPEmbeddingImpl;
  template <typename Stock>
  friend class QuIPConvImpl;

  QuIPLinearImpl(const at::Tensor& dense_weight, const at::Tensor& dense_bias);
  at::Tensor look_up(const at::Tensor& indices);
  /// The arguments are those of quip::convolution. The layer must not be dense.
  at::Tensor convolve(const at::Tensor& input, at::IntArrayRef kernel_size, at::IntArrayRef stride,
                      at::IntArrayRef padding, at::IntArrayRef dilation);
  void clone_(Module& other, const Optional<at::Device>& device) override;
  void set_dense(const at::Tensor& new_weight, const at::Tensor& new_bias);
  void set_quantized(LayerState state, const at::TensorOptions& dense_type);
  void copy_from(const QuIPLinearImpl& source, const Optional<at::Device>& device);
  void move_state(at::Device device, at::ScalarType dtype, bool non_blocking);
  void check_placeholders() const;
  /// What a subclass has registered.
  Module others() const;

  LayerState state_;
  /// While a model is quantized, this runs in place of any use of the matrix. `kind` names the use,
  /// unless it is a convolution with that `window`.
  std::function<at::Tensor(const at::Tensor& input, const char* kind, const ops::Window* window)>
      probe_;
};

TORCH_MODULE(QuIPLinear);

}  // namespace quip
