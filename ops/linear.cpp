#include "ops/linear.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <c10/util/accumulate.h>
#include <quip/ops.h>
#include <torch/csrc/autograd/custom_function.h>

#include "base/checks.h"
#include "ops/kernel.h"
#include "ops/registration.h"
#include "rounding/threads.h"

namespace quip {
namespace ops {
namespace {

void check_input(const at::Tensor& input, const kernels::Layer& layer) {
  check_real(input, "input");
  check_last_size(input, "input", layer.input.features);
}

void check_input(const at::Tensor& input, const kernels::Layer& layer, at::TensorList state) {
  check_input(input, layer);
  check_same_device(input, "input", state[LayerState::kCodes], "codes");
}

at::DimVector output_sizes(const at::Tensor& input, int64_t features) {
  at::DimVector sizes(input.sizes());
  sizes.back() = features;
  return sizes;
}

kernels::Scalar scalar_of(at::ScalarType type) {
  if (type == at::kDouble) return kernels::Scalar::kFloat64;
  if (type == at::kHalf) return kernels::Scalar::kFloat16;
  return type == at::kBFloat16 ? kernels::Scalar::kBFloat16 : kernels::Scalar::kFloat32;
}

at::Tensor linear_cpu(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  const kernels::cpu::Kernel* kernel = chosen_kernel();
  if (kernel == nullptr) return linear_unfused(input, state, header);
  const format::KernelView view(state, header);
  check_same_device(input, "input", state[LayerState::kCodes], "codes");
  return run_on_cpu(*kernel, view.bands(), input);
}

at::Tensor linear_meta(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  const kernels::Layer layer = format::read_header(header);
  check_input(input, layer);
  check_devices(input, "input", state);
  std::vector<c10::SymInt> sizes = input.sym_sizes().vec();
  sizes.back() = layer.output.features;
  return at::empty_symint(sizes, input.options());
}

template <typename Visit>
void for_each_sibling(at::TensorList states, at::IntArrayRef headers, at::IntArrayRef header_sizes,
                      const Visit& visit) {
  TORCH_CHECK_VALUE(!header_sizes.empty() && std::ranges::min(header_sizes) >= 0 &&
                        c10::sum_integers(header_sizes) == std::ssize(headers),
                    "quip: header_sizes must divide the ", headers.size(),
                    " integers of headers, got ", header_sizes);
  for (const int64_t& size : header_sizes) {
    // The last takes all that is left, so that its own check names a wrong count of tensors.
    const size_t count = &size == &header_sizes.back()
                             ? states.size()
                             : std::min<size_t>(LayerState::kEntryCount, states.size());
    visit(states.slice(0, count), headers.slice(0, size));
    states = states.slice(count);
    headers = headers.slice(size);
  }
}

at::Tensor siblings_in_turn(const at::Tensor& input, at::TensorList states, at::IntArrayRef headers,
                            at::IntArrayRef header_sizes) {
  std::vector<at::Tensor> outputs;
  for_each_sibling(states, headers, header_sizes,
                   [&](at::TensorList state, at::IntArrayRef header) {
                     outputs.push_back(quip::linear(input, state, header));
                   });
  return at::cat(outputs, -1);
}

at::Tensor through_weight(const at::Tensor& gradient, at::TensorList state,
                          at::IntArrayRef header) {
  return at::matmul(gradient, dequantize(state, header).to(gradient.scalar_type()));
}

at::Tensor backward_anywhere(const at::Tensor& gradient, at::TensorList state,
                             at::IntArrayRef header) {
  const kernels::Layer sizes = format::check_state(state, header);
  check_real(gradient, "gradient");
  check_last_size(gradient, "gradient", sizes.output.features);
  check_same_device(gradient, "gradient", state[LayerState::kCodes], "codes");
  const kernels::cpu::Kernel* kernel = gradient.is_cpu() ? chosen_kernel() : nullptr;
  if (kernel != nullptr && gradient.scalar_type() != at::kDouble) {
    const format::KernelView view(state, header);
    if (!view.layer().mixes_outputs() && view.layer().row_zero == nullptr) {
      at::Tensor result =
          at::empty(output_sizes(gradient, sizes.input.features), gradient.options());
      kernel->backward(view.bands(), tokens_of(*gradient.expect_contiguous(), result),
                       aten_threads());
      return result;
    }
  }
  return through_weight(gradient, state, header).contiguous();
}

at::Tensor backward_meta(const at::Tensor& gradient, at::TensorList /*state*/,
                         at::IntArrayRef header) {
  std::vector<c10::SymInt> sizes = gradient.sym_sizes().vec();
  sizes.back() = format::read_header(header).input.features;
  return at::empty_symint(sizes, gradient.options());
}

/// The gradient flows to the input alone, as through a dense layer with the dequantized weight.
struct LinearFunction : torch::autograd::Function<LinearFunction> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const LayerState& state) {
    context->saved_data["state"] = state.tensors;
    context->saved_data["header"] = state.header;
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return quip::linear(input, state.tensors, state.header);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 torch::autograd::variable_list gradients) {
    return {linear_backward(gradients[0], context->saved_data["state"].toTensorVector(),
                            context->saved_data["header"].toIntVector()),
            at::Tensor()};
  }
};

at::Tensor linear_autograd(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  refuse_tangent(input);
  if (at::GradMode::is_enabled() && input.requires_grad()) {
    return LinearFunction::apply(input, LayerState{state.vec(), header.vec()});
  }
  const at::AutoDispatchBelowADInplaceOrView below_autograd;
  return quip::linear(input, state, header);
}

}  // namespace

at::Tensor linear_backward(const at::Tensor& gradient, at::TensorList state,
                           at::IntArrayRef header) {
  if (needs_gradient(gradient)) return through_weight(gradient, state, header);
  static const auto op = find_operator<decltype(backward_anywhere)>("quip::_linear_backward");
  return op.call(gradient, state, header);
}

kernels::Tokens tokens_of(const at::Tensor& input, const at::Tensor& output) {
  return {.count = output.numel() / output.size(-1),
          .scalar = scalar_of(input.scalar_type()),
          .input = input.data_ptr(),
          .output = output.data_ptr()};
}

at::Tensor aligned(const at::Tensor& input) {
  const bool is_aligned = reinterpret_cast<uintptr_t>(input.data_ptr()) % format::kWidestLoad == 0;
  return is_aligned ? input.contiguous() : input.clone(at::MemoryFormat::Contiguous);
}

LinearCall::LinearCall(const at::Tensor& input, at::TensorList state, at::IntArrayRef header)
    : LinearCall(input, state, header, {std::ssize(header)}) {}

LinearCall::LinearCall(const at::Tensor& input, at::TensorList states, at::IntArrayRef headers,
                       at::IntArrayRef header_sizes) {
  int64_t features = 0;
  for_each_sibling(states, headers, header_sizes,
                   [&](at::TensorList state, at::IntArrayRef header) {
                     const format::KernelView& view = views_.emplace_back(state, header);
                     check_input(input, view.layer(), state);
                     layers_.insert(layers_.end(), view.bands().begin(), view.bands().end());
                     features += view.layer().output.features;
                   });
  input_ = aligned(input);
  output_ = at::empty(output_sizes(input, features), input.options());
}

kernels::Tokens LinearCall::tokens() const { return tokens_of(input_, output_); }

at::Tensor run_on_cpu(const kernels::cpu::Kernel& kernel, std::span<const kernels::Layer> layers,
                      const at::Tensor& input) {
  int64_t features = 0;
  for (const kernels::Layer& layer : layers) {
    check_input(input, layer);
    features += layer.output.features;
  }
  // at::empty would pass through the dispatcher, which a small layer feels.
  at::Tensor output = at::detail::empty_cpu(output_sizes(input, features), input.scalar_type());
  kernel.linear(layers, tokens_of(*input.expect_contiguous(), output), aten_threads());
  return output;
}

at::Tensor linear_unfused(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  const rounding::QuantizedMatrix matrix = format::restore(state, header);
  const kernels::Layer layer = format::read_header(header);
  check_input(input, layer, state);
  const at::ScalarType type = at::promote_types(input.scalar_type(), at::kFloat);
  const at::Tensor output = matrix.forward(input.reshape({-1, layer.input.features}).to(type));
  return output.to(input.scalar_type()).view(output_sizes(input, layer.output.features));
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("linear(Tensor input, Tensor[] state, int[] header) -> Tensor");
  register_with_cuda_kernel(m, "linear", TORCH_FN(linear_cpu));
  m.impl("linear", c10::DispatchKey::Meta, TORCH_FN(linear_meta));
  m.impl("linear", c10::DispatchKey::Autograd, TORCH_FN(linear_autograd));

  m.def("_linear_backward(Tensor gradient, Tensor[] state, int[] header) -> Tensor");
  register_on_devices(m, "_linear_backward", TORCH_FN(backward_anywhere));
  m.impl("_linear_backward", c10::DispatchKey::Meta, TORCH_FN(backward_meta));
  register_without_gradient(m, "_linear_backward");

  // Layers that share their input, with their outputs side by side. On CUDA they share a launch.
  m.def(
      "_linear_siblings(Tensor input, Tensor[] states, int[] headers, int[] header_sizes) -> "
      "Tensor");
  m.impl("_linear_siblings", c10::DispatchKey::CompositeExplicitAutograd,
         TORCH_FN(siblings_in_turn));
  register_without_gradient(m, "_linear_siblings");
}

}  // namespace ops

at::Tensor linear(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  static const auto op = ops::find_operator<decltype(linear)>("quip::linear");
  return op.call(input, state, header);
}

}  // namespace quip
