#include "ops/gather.h"

#include <ATen/ATen.h>
#include <quip/ops.h>
#include <torch/csrc/autograd/custom_function.h>

#include "base/checks.h"
#include "ops/kernel.h"
#include "ops/linear.h"
#include "ops/registration.h"
#include "ops/slots.h"
#include "rounding/threads.h"

namespace quip {
namespace ops {
namespace {

std::vector<c10::SymInt> slot_sizes(const at::Tensor& experts, int64_t features) {
  std::vector<c10::SymInt> sizes = experts.sym_sizes().vec();
  sizes.emplace_back(features);
  return sizes;
}

at::Tensor gather_cpu(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                      at::IntArrayRef header) {
  const kernels::cpu::Kernel* kernel = chosen_kernel();
  if (kernel == nullptr || !input.is_cpu()) return gather_in_turn(input, experts, state, header);
  const format::StackView view(state, header);
  check_same_device(input, "input", state[LayerState::kCodes], "codes");
  return gather_on_cpu(*kernel, view, input, experts);
}

at::Tensor gather_meta(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                       at::IntArrayRef header) {
  const kernels::Layer layer = format::StackHeader(header).layer();
  check_slots(input, experts, layer.input.features);
  check_devices(input, "input", state);
  return at::empty_symint(slot_sizes(experts, layer.output.features), input.options());
}

/// From the gradient at each slot's output to that at its input. It is an operator, so that a
/// compiler sees a static shape.
at::Tensor gather_backward(const at::Tensor& gradient, const at::Tensor& experts,
                           at::TensorList state, at::IntArrayRef header) {
  const format::StackHeader stack(header);
  format::check_stack(state, stack);
  check_slots(gradient, experts, stack.layer().output.features);
  return experts_in_turn(gradient, experts, stack.count(), stack.layer().input.features,
                         [&](int64_t index, const at::Tensor& rows) {
                           const LayerState expert = format::expert_of(state, stack, index);
                           return linear_backward(rows, expert.tensors, expert.header);
                         });
}

at::Tensor gather_backward_meta(const at::Tensor& gradient, const at::Tensor& experts,
                                at::TensorList /*state*/, at::IntArrayRef header) {
  const int64_t features = format::StackHeader(header).layer().input.features;
  return at::empty_symint(slot_sizes(experts, features), gradient.options());
}

struct GatherFunction : torch::autograd::Function<GatherFunction> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const at::Tensor& experts, const LayerState& state) {
    context->save_for_backward({experts});
    context->saved_data["state"] = state.tensors;
    context->saved_data["header"] = state.header;
    context->saved_data["is_shared"] = input.dim() == experts.dim();
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return quip::gather_linear(input, experts, state.tensors, state.header);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 torch::autograd::variable_list gradients) {
    static const auto op = find_operator<decltype(gather_backward)>("quip::_gather_backward");
    const at::Tensor of_slots = op.call(gradients[0], context->get_saved_variables()[0],
                                        context->saved_data["state"].toTensorVector(),
                                        context->saved_data["header"].toIntVector());
    return {context->saved_data["is_shared"].toBool() ? of_slots.sum(-2) : of_slots, at::Tensor(),
            at::Tensor()};
  }
};

at::Tensor gather_autograd(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                           at::IntArrayRef header) {
  refuse_tangent(input);
  if (needs_gradient(input)) {
    return GatherFunction::apply(input, experts, LayerState{state.vec(), header.vec()});
  }
  const at::AutoDispatchBelowADInplaceOrView below_autograd;
  return quip::gather_linear(input, experts, state, header);
}

/// For a dense `weight`, (experts, out_features, in_features), beside a quantized one.
at::Tensor gather_dense(const at::Tensor& input, const at::Tensor& experts,
                        const at::Tensor& weight) {
  TORCH_CHECK_VALUE(weight.dim() == 3 && weight.size(0) > 0,
                    "quip: weight must hold a matrix for each expert, got shape ", weight.sizes());
  check_slots(input, experts, weight.size(2));
  const std::vector<at::Tensor> matrices = weight.unbind();
  return experts_in_turn(
      input, experts, weight.size(0), weight.size(1),
      [&](int64_t index, const at::Tensor& rows) { return at::linear(rows, matrices[index]); });
}

using Stored = std::tuple<std::vector<at::Tensor>, std::vector<int64_t>>;

Stored stack_joined(at::TensorList states, at::IntArrayRef headers) {
  const size_t count = states.size() / LayerState::kEntryCount;
  TORCH_CHECK_VALUE(states.size() == count * LayerState::kEntryCount &&
                        headers.size() == count * format::kHeaderSize,
                    "quip: states and headers must have ", int{LayerState::kEntryCount},
                    " tensors and ", format::kHeaderSize, " integers for each layer, got ",
                    states.size(), " and ", headers.size());
  std::vector<LayerState> layers;
  layers.reserve(count);
  for (size_t index = 0; index < count; ++index) {
    layers.push_back({states.slice(index * LayerState::kEntryCount, LayerState::kEntryCount).vec(),
                      headers.slice(index * format::kHeaderSize, format::kHeaderSize).vec()});
  }
  LayerState result = quip::stack(layers);
  return {std::move(result.tensors), std::move(result.header)};
}

Stored copy_of_expert(at::TensorList state, at::IntArrayRef header, int64_t index) {
  const format::StackHeader stack(header);
  format::check_stack(state, stack);
  LayerState expert = format::expert_of(state, stack, index);
  for (at::Tensor& entry : expert.tensors) entry = entry.clone();
  return {std::move(expert.tensors), std::move(expert.header)};
}

}  // namespace

GatherCall::GatherCall(const at::Tensor& input, const at::Tensor& experts,
                       const kernels::Stack& stack)
    : slots_per_input_(check_slots(input, experts, stack.first.input.features) ? experts.size(-1)
                                                                               : 1),
      input_(aligned(input)),
      experts_(experts.to(at::kLong).contiguous()),
      output_(at::empty_symint(slot_sizes(experts, stack.first.output.features), input.options())) {
}

kernels::Tokens GatherCall::tokens() const { return tokens_of(input_, output_); }

at::Tensor gather_on_cpu(const kernels::cpu::Kernel& kernel, const format::StackView& view,
                         const at::Tensor& input, const at::Tensor& experts) {
  const GatherCall call(input, experts, view.stack());
  kernel.gather(view.stack(), view.codes(), call.tokens(), call.slots(), aten_threads());
  return call.output();
}

at::Tensor gather_in_turn(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                          at::IntArrayRef header) {
  const format::StackHeader stack(header);
  format::check_stack(state, stack);
  check_slots(input, experts, stack.layer().input.features);
  return experts_in_turn(input, experts, stack.count(), stack.layer().output.features,
                         [&](int64_t index, const at::Tensor& rows) {
                           const LayerState expert = format::expert_of(state, stack, index);
                           return quip::linear(rows, expert.tensors, expert.header);
                         });
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("gather_linear(Tensor input, Tensor experts, Tensor[] state, int[] header) -> Tensor");
  register_with_cuda_kernel(m, "gather_linear", TORCH_FN(gather_cpu));
  m.impl("gather_linear", c10::DispatchKey::Meta, TORCH_FN(gather_meta));
  m.impl("gather_linear", c10::DispatchKey::Autograd, TORCH_FN(gather_autograd));

  m.def(
      "_gather_backward(Tensor gradient, Tensor experts, Tensor[] state, int[] header) -> Tensor");
  register_on_devices(m, "_gather_backward", TORCH_FN(gather_backward));
  m.impl("_gather_backward", c10::DispatchKey::Meta, TORCH_FN(gather_backward_meta));

  m.def("_gather_dense(Tensor input, Tensor experts, Tensor weight) -> Tensor", &gather_dense);
  m.def("stack(Tensor[] states, int[] headers) -> (Tensor[], int[])", &stack_joined);
  m.def("_expert(Tensor[] state, int[] header, int index) -> (Tensor[], int[])", &copy_of_expert);
}

}  // namespace ops

LayerState stack(const std::vector<LayerState>& layers) { return format::stack_of(layers); }

at::Tensor gather_linear(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                         at::IntArrayRef header) {
  static const auto op = ops::find_operator<decltype(gather_linear)>("quip::gather_linear");
  return op.call(input, experts, state, header);
}

}  // namespace quip
