#include <c10/core/InferenceMode.h>
#include <quip/composite.h>

#include "nn/registrations.h"
#include "nn/tensors.h"

namespace quip::detail {
namespace {

/// A leaf of its own that shares the tensor's memory.
at::Tensor alias_of(const at::Tensor& tensor) {
  return tensor.defined() ? tensor.detach().set_requires_grad(tensor.requires_grad()) : tensor;
}

/// Copies a view, which would keep the rest of its base alive.
at::Tensor detached_from_base(const at::Tensor& tensor) {
  const c10::InferenceMode off(false);
  const bool is_part = tensor.defined() && tensor.nbytes() < tensor.storage().nbytes();
  return is_part ? copy_of(tensor, {}) : tensor;
}

}  // namespace

std::vector<QuIPLinear> Composite::layers() const {
  std::vector<QuIPLinear> found;
  const auto children = dynamic_cast<const torch::nn::Module&>(*this).named_children();
  for (const std::string& name : layer_names()) {
    const auto* child = children.find(name);
    auto layer = child != nullptr ? std::dynamic_pointer_cast<QuIPLinearImpl>(*child) : nullptr;
    if (layer == nullptr) return {};
    found.emplace_back(std::move(layer));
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
  for (QuIPLinear& layer : layers()) {
    if (layer->is_quantized()) continue;
    layer->set_dense(detached_from_base(layer->weight), detached_from_base(layer->bias));
  }
  refresh();
}

torch::nn::Module Composite::others() {
  std::vector<std::string> own = is_quantized() ? layer_names() : dense_names();
  for (const auto& entry : kept()) own.push_back(entry.first);
  return registrations_except(dynamic_cast<torch::nn::Module&>(*this), own);
}

void Composite::register_anew(const std::function<void()>& register_own) {
  auto& module = dynamic_cast<torch::nn::Module&>(*this);
  const torch::nn::Module rest = others();
  module = torch::nn::Module(rest.name());
  register_own();
  module.train(rest.is_training());
  share_registrations(module, rest);
}

void Composite::register_layers(const std::vector<QuIPLinear>& layers) {
  auto& module = dynamic_cast<torch::nn::Module&>(*this);
  register_anew([&] {
    for (const auto& [name, tensor] : kept()) {
      if (tensor->defined()) module.register_parameter(name, *tensor, tensor->requires_grad());
    }
    for (size_t index = 0; index < layers.size(); ++index) {
      module.register_module(layer_names().at(index), layers[index]);
    }
  });
}

void Composite::clone_layers(const Optional<at::Device>& device) {
  require_cloneable(others());
  std::vector<QuIPLinear> copies;
  for (const QuIPLinear& layer : layers()) {
    copies.emplace_back(std::dynamic_pointer_cast<QuIPLinearImpl>(layer->clone(device)));
  }
  for (const auto& [name, tensor] : kept()) *tensor = copy_of(*tensor, device);
  register_layers(copies);
  refresh();
}

bool Composite::is_split_in(torch::serialize::InputArchive& archive) const {
  torch::serialize::InputArchive child;
  return archive.try_read(layer_names().front(), child);
}

void Composite::refresh() {
  if (const std::vector<QuIPLinear> own = layers(); !own.empty()) mirror(own);
}

}  // namespace quip::detail
