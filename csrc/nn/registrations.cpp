#include "nn/registrations.h"

#include <c10/core/InferenceMode.h>
#include <torch/nn/cloneable.h>

#include <algorithm>

namespace quip {
namespace {

/// Only Cloneable may clone into a child. Its clone fills whatever `reset` has registered.
class Filler : public torch::nn::Cloneable<Filler> {
 public:
  Filler(const Module& target, const Module& source) : target_(&target) {
    share_registrations(*this, source);
  }
  void reset() override { share_registrations(*this, *target_); }

 private:
  const Module* target_;
};

}  // namespace

torch::nn::Module registrations_except(const torch::nn::Module& module,
                                       const std::vector<std::string>& names) {
  torch::nn::Module rest(module.name());
  rest.train(module.is_training());
  share_registrations(rest, module, names);
  return rest;
}

void share_registrations(torch::nn::Module& target, const torch::nn::Module& source,
                         const std::vector<std::string>& left_out) {
  const auto stays = [&](const auto& item) {
    return std::ranges::count(left_out, item.key()) == 0;
  };
  for (const auto& item : source.named_parameters(/*recurse=*/false)) {
    const c10::InferenceMode mode(item->is_inference());
    if (stays(item)) target.register_parameter(item.key(), *item, item->requires_grad());
  }
  for (const auto& item : source.named_buffers(/*recurse=*/false)) {
    if (stays(item)) target.register_buffer(item.key(), *item);
  }
  for (const auto& item : source.named_children()) {
    if (stays(item)) target.register_module(item.key(), *item);
  }
}

void copy_registrations(const torch::nn::Module& target, const torch::nn::Module& source,
                        const Optional<at::Device>& device) {
  Filler(target, source).clone(device);
}

void require_cloneable(const torch::nn::Module& others) {
  TORCH_CHECK(others.parameters().empty() && others.buffers().empty() && others.children().empty(),
              "quip: a subclass that registers tensors or children must override clone, got a ",
              others.name(), " that does not");
}

}  // namespace quip
