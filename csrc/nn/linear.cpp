#include <ATen/ATen.h>
#include <quip/linear.h>
#include <quip/ops.h>
#include <torch/nn/modules/linear.h>

#include <ostream>

#include "base/modes.h"
#include "format/named_state.h"
#include "format/state.h"
#include "nn/registrations.h"
#include "nn/tensors.h"
#include "ops/convolution.h"
#include "options/recipe.h"

namespace quip {

QuIPLinearImpl::QuIPLinearImpl(int64_t in_features, int64_t out_features)
    : QuIPLinearImpl(torch::nn::LinearOptions(in_features, out_features)) {}

QuIPLinearImpl::QuIPLinearImpl(const torch::nn::LinearOptions& linear_options)
    : Module("quip::QuIPLinear"), options(linear_options) {
  reset();
}

QuIPLinearImpl::QuIPLinearImpl(const at::Tensor& dense_weight, const at::Tensor& dense_bias)
    : Module("quip::QuIPLinear"), options(dense_weight.size(1), dense_weight.size(0)) {
  options.bias(dense_bias.defined());
  set_dense(dense_weight, dense_bias);
}

void QuIPLinearImpl::reset() {
  const torch::nn::LinearImpl fresh(options);
  set_dense(fresh.weight, fresh.bias);
}

void QuIPLinearImpl::reset_parameters() {
  TORCH_CHECK(!is_quantized(), "quip: reset_parameters needs a dense layer; call reset instead");
  const torch::nn::LinearImpl fresh(options);
  const at::NoGradGuard no_grad;
  weight.copy_(fresh.weight);
  if (bias.defined()) bias.copy_(fresh.bias);
}

at::Tensor QuIPLinearImpl::forward(const at::Tensor& input) {
  if (probe_) return probe_(input, "linear", nullptr);
  if (!is_quantized()) return at::linear(input, weight, bias);
  check_placeholders();
  return quip::linear(input, state_.tensors, state_.header);
}

void QuIPLinearImpl::check_placeholders() const {
  require_unreplaced(weight, "weight");
  require_unreplaced(bias, "bias", options.bias());
}

at::Tensor QuIPLinearImpl::look_up(const at::Tensor& indices) {
  if (probe_) return probe_(indices, "embedding", nullptr);
  if (!is_quantized()) return at::embedding(weight, indices);
  check_placeholders();
  return quip::embedding(indices, state_.tensors, state_.header).to(weight.scalar_type());
}

at::Tensor QuIPLinearImpl::convolve(const at::Tensor& input, at::IntArrayRef kernel_size,
                                    at::IntArrayRef stride, at::IntArrayRef padding,
                                    at::IntArrayRef dilation) {
  if (probe_) {
    const ops::Window window(kernel_size, stride, padding, dilation);
    return probe_(input, nullptr, &window);
  }
  check_placeholders();
  return quip::convolution(input, state_.tensors, state_.header, kernel_size, stride, padding,
                           dilation);
}

void QuIPLinearImpl::quantize(const at::Tensor& inputs, const Options& quantize_options) {
  TORCH_CHECK_VALUE(!is_quantized(), "quip: the layer must be dense, got one already quantized");
  set_state(quantize_linear(weight, bias, inputs, quantize_options));
}

at::Tensor QuIPLinearImpl::dequantize() const {
  if (!is_quantized()) return weight.detach();
  return quip::dequantize(state_.tensors, state_.header).to(weight.scalar_type());
}

void QuIPLinearImpl::set_state(LayerState state) {
  format::check_state(state.tensors, state.header);
  TORCH_CHECK_VALUE(state.in_features() == options.in_features() &&
                        state.out_features() == options.out_features(),
                    "quip: the state must be of a layer with ", options.in_features(),
                    " inputs and ", options.out_features(), " outputs, got ", state.in_features(),
                    " and ", state.out_features());
  const at::Device device = state.tensors[LayerState::kCodes].device();
  set_quantized(std::move(state), weight.options().device(device));
}

torch::nn::Module QuIPLinearImpl::others() const {
  if (!is_quantized()) return registrations_except(*this, {"weight", "bias"});
  std::vector<std::string> own(LayerState::kNames.begin(), LayerState::kNames.end());
  own.emplace_back(format::kHeaderName);
  return registrations_except(*this, own);
}

void QuIPLinearImpl::set_dense(const at::Tensor& new_weight, const at::Tensor& new_bias) {
  static_cast<Module&>(*this) = others();
  state_ = {};
  weight = register_parameter("weight", new_weight, new_weight.requires_grad());
  bias = register_parameter("bias", new_bias, new_bias.defined() && new_bias.requires_grad());
}

void QuIPLinearImpl::set_quantized(LayerState state, const at::TensorOptions& dense_type) {
  // Aside, because a subclass may have taken one of these names.
  Module registrations = others();
  registrations.register_buffer(format::kHeaderName,
                                outside_inference(format::header_tensor(state)));
  for (size_t entry = 0; entry < LayerState::kEntryCount; ++entry) {
    state.tensors[entry] = registrations.register_buffer(LayerState::kNames.at(entry),
                                                         outside_inference(state.tensors[entry]));
  }
  static_cast<Module&>(*this) = std::move(registrations);
  state_ = std::move(state);
  weight = placeholder({options.out_features(), options.in_features()}, dense_type);
  bias = options.bias() ? placeholder({options.out_features()}, dense_type) : at::Tensor();
}

void QuIPLinearImpl::copy_from(const QuIPLinearImpl& source, const Optional<at::Device>& device) {
  options = source.options;
  train(source.is_training());
  if (!source.is_quantized()) {
    return set_dense(copy_of(source.weight, device), copy_of(source.bias, device));
  }
  LayerState state = source.state_;
  for (at::Tensor& tensor : state.tensors) tensor = copy_of(tensor, device);
  const at::Device place = state.tensors[LayerState::kCodes].device();
  set_quantized(std::move(state), source.weight.options().device(place));
}

std::shared_ptr<torch::nn::Module> QuIPLinearImpl::clone(const Optional<at::Device>& device) const {
  require_cloneable(others());
  auto copy = std::make_shared<QuIPLinearImpl>(*this);
  copy->copy_from(*this, device);
  return copy;
}

void QuIPLinearImpl::clone_(Module& other, const Optional<at::Device>& device) {
  const auto* source = other.as<QuIPLinearImpl>();
  TORCH_CHECK(source != nullptr, "quip: a QuIPLinear must be cloned from one, got ", other.name());
  copy_from(*source, device);
  copy_registrations(others(), source->others(), device);
}

void QuIPLinearImpl::move_state(at::Device device, at::ScalarType dtype, bool non_blocking) {
  TORCH_CHECK_TYPE(at::isFloatingType(dtype), "quip: dtype must be a floating type, got ", dtype);
  check_placeholders();
  LayerState state = state_;
  for (at::Tensor& tensor : state.tensors)
    tensor = tensor.to(device, tensor.scalar_type(), non_blocking);
  set_quantized(std::move(state), at::device(device).dtype(dtype));
}

void QuIPLinearImpl::to(at::Device device, at::ScalarType dtype, bool non_blocking) {
  if (!is_quantized()) return Module::to(device, dtype, non_blocking);
  move_state(device, dtype, non_blocking);
  others().to(device, dtype, non_blocking);
}

void QuIPLinearImpl::to(at::ScalarType dtype, bool non_blocking) {
  if (!is_quantized()) return Module::to(dtype, non_blocking);
  move_state(weight.device(), dtype, non_blocking);
  others().to(dtype, non_blocking);
}

void QuIPLinearImpl::to(at::Device device, bool non_blocking) {
  if (!is_quantized()) return Module::to(device, non_blocking);
  move_state(device, weight.scalar_type(), non_blocking);
  others().to(device, non_blocking);
}

void QuIPLinearImpl::load(torch::serialize::InputArchive& archive) {
  const auto buffer = [&](const std::string& name) {
    at::Tensor tensor;
    archive.try_read(name, tensor, /*is_buffer=*/true);
    return tensor;
  };
  if (format::holds_state(buffer)) {
    set_state(format::read_state(buffer));
  } else if (is_quantized()) {
    at::Tensor dense_weight;
    at::Tensor dense_bias;
    archive.read("weight", dense_weight);
    if (options.bias()) archive.read("bias", dense_bias);
    set_dense(dense_weight, dense_bias);
  } else {
    return Module::load(archive);
  }
  others().load(archive);
}

void QuIPLinearImpl::pretty_print(std::ostream& stream) const {
  stream << "quip::QuIPLinear(in_features=" << options.in_features()
         << ", out_features=" << options.out_features()
         << ", bias=" << (options.bias() ? "true" : "false");
  if (is_quantized()) stream << ", bits=" << state_.bits();
  stream << ")";
}

}  // namespace quip
