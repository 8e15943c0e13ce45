#include <quip/composite.h>

#include "nn/tensors.h"

namespace quip::detail {
namespace {

/// A leaf of its own that shares the tensor's memory.
at::Tensor alias_of(const at::Tensor& tensor) {
  return tensor.defined() ? tensor.detach().set_requires_grad(tensor.requires_grad()) : tensor;
}

}  // namespace

std::vector<QuIPLinear> Composite::layers() const {
  std::vector<QuIPLinear> found;
  for (const auto& child : dynamic_cast<const torch::nn::Module&>(*this).children()) {
    if (auto layer = std::dynamic_pointer_cast<QuIPLinearImpl>(child)) found.emplace_back(layer);
  }
  return found;
}

void Composite::split() {
  std::vector<QuIPLinear> fresh;
  for (const Matrix& matrix : matrices()) {
    // A convolution's columns are in another order, but its layer never runs dense.
    fresh.emplace_back(std::shared_ptr<QuIPLinearImpl>(
        new QuIPLinearImpl(alias_of(matrix.weight.flatten(1)), alias_of(matrix.bias))));
  }
  register_layers(fresh);
}

void Composite::release_dense() {
  // A dense layer is a view, which would keep its quantized neighbours' weights alive.
  for (QuIPLinear& layer : layers()) {
    if (!layer->is_quantized()) layer->set_dense(copy_of(layer->weight, {}), copy_of(layer->bias, {}));
  }
  refresh();
}

void Composite::forget_registrations() {
  // Module has no other way to take back a registration.
  auto& module = dynamic_cast<torch::nn::Module&>(*this);
  const bool training = module.is_training();
  module = torch::nn::Module(module.name());
  module.train(training);
}

void Composite::register_layers(const std::vector<QuIPLinear>& layers) {
  const std::vector<Matrix> named = matrices();
  auto& module = dynamic_cast<torch::nn::Module&>(*this);
  forget_registrations();
  for (const auto& [name, tensor] : kept()) {
    if (tensor->defined()) module.register_parameter(name, *tensor, tensor->requires_grad());
  }
  for (size_t index = 0; index < layers.size(); ++index) {
    module.register_module(named[index].child, layers[index])->train(module.is_training());
  }
}

void Composite::clone_layers(const Optional<at::Device>& device) {
  std::vector<QuIPLinear> copies;
  for (const QuIPLinear& layer : layers()) {
    copies.emplace_back(std::dynamic_pointer_cast<QuIPLinearImpl>(layer->clone(device)));
  }
  for (const auto& [name, tensor] : kept()) *tensor = copy_of(*tensor, device);
  register_layers(copies);
  refresh();
}

bool Composite::is_split_in(torch::serialize::InputArchive& archive) const {
  const std::vector<Matrix> named = matrices();
  torch::serialize::InputArchive child;
  return !named.empty() && archive.try_read(named.front().child, child);
}

void Composite::refresh() {
  if (const std::vector<QuIPLinear> own = layers(); !own.empty()) mirror(own);
}

}  // namespace quip::detail
