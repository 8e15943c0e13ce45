#include "ops/convolution.h"

#include <ATen/ATen.h>
#include <c10/util/accumulate.h>
#include <quip/ops.h>
#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/custom_function.h>

#include <algorithm>
#include <utility>

#include "base/exact_math.h"
#include "format/header.h"
#include "format/state.h"
#include "kernels/cpu/convolution.h"
#include "ops/kernel.h"
#include "ops/linear.h"
#include "ops/registration.h"
#include "rounding/threads.h"

namespace quip {
namespace ops {
namespace {

std::vector<int64_t> for_each_dimension(at::IntArrayRef values, size_t dims, const char* name,
                                        int64_t least) {
  constexpr int64_t kMost = INT32_MAX;  // Products of two then fit 64 bits.
  TORCH_CHECK_VALUE(std::ranges::all_of(values, [](int64_t value) { return value <= kMost; }),
                    "quip: ", name, " must be at most ", kMost, ", got ", values);
  const bool fits = (values.size() == 1 || values.size() == dims) &&
                    std::ranges::all_of(values, [&](int64_t value) { return value >= least; });
  TORCH_CHECK_VALUE(fits, "quip: ", name, " must hold one value of at least ", least,
                    ", or one for each dimension, got ", values);
  return values.size() == dims ? values.vec() : std::vector(dims, values[0]);
}

/// With `Window::apply` it also serves autograd and the meta device.
template <auto kApply>
at::Tensor convolve(const at::Tensor& input, at::TensorList state, at::IntArrayRef header,
                    at::IntArrayRef kernel_size, at::IntArrayRef stride, at::IntArrayRef padding,
                    at::IntArrayRef dilation) {
  const Window window(kernel_size, stride, padding, dilation);
  window.check(input, format::read_header(header).input.features);
  const auto multiply = [&](const at::Tensor& rows) { return quip::linear(rows, state, header); };
  return (window.*kApply)(multiply, input);
}

bool runs_fused(const at::Tensor& input, at::TensorList state) {
  return input.is_cpu() && std::ranges::all_of(state, &at::Tensor::is_cpu) && is_real(input) &&
         input.scalar_type() != at::kDouble && chosen_kernel() != nullptr;
}

at::Tensor convolution_anywhere(const at::Tensor& input, at::TensorList state,
                                at::IntArrayRef header, at::IntArrayRef kernel_size,
                                at::IntArrayRef stride, at::IntArrayRef padding,
                                at::IntArrayRef dilation) {
  if (runs_fused(input, state)) {
    const Window window(kernel_size, stride, padding, dilation);
    const format::KernelView view(state, header);
    window.check(input, view.bands()[0].input.features);
    // Widening the input costs less than making the patches in its own type.
    return window.apply_fused(*chosen_kernel(), view.bands(), input.to(at::kFloat))
        .to(input.scalar_type());
  }
  return convolve<&Window::apply_in_parts>(input, state, header, kernel_size, stride, padding,
                                           dilation);
}

/// The fused kernel, with a gradient. Only the way back chooses by the input's size, which would
/// restrict an export's free sizes.
struct FusedConvolution : torch::autograd::Function<FusedConvolution> {
  /// `slide` has the four arguments of a Window.
  using Slide = std::vector<std::vector<int64_t>>;

  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const LayerState& state, const Slide& slide) {
    context->saved_data["state"] = state.tensors;
    context->saved_data["header"] = state.header;
    context->saved_data["slide"] = slide;
    context->saved_data["outline"] = input.new_empty({}).expand_as(input);
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return quip::convolution(input, state.tensors, state.header, slide[0], slide[1], slide[2],
                             slide[3]);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 torch::autograd::variable_list gradients) {
    auto& saved = context->saved_data;
    const auto slide = saved["slide"].to<Slide>();
    const Window window(slide[0], slide[1], slide[2], slide[3]);
    const std::vector<at::Tensor> state = saved["state"].toTensorVector();
    const std::vector<int64_t> header = saved["header"].toIntVector();
    const at::Tensor& gradient = gradients[0];
    const at::Tensor outline = saved["outline"].toTensor();
    // Dequantizing takes about as long as one patch for each output.
    const int64_t outputs = format::read_header(header).output.features;
    if (window.has_overlapping_patches() && gradient.sym_numel() >= outputs * outputs) {
      return {window.backward_dense(dequantize(state, header), gradient.to(at::kFloat), outline),
              {},
              {}};
    }
    const at::Tensor rows = gradient.movedim(window.channel_dim(gradient), -1);
    return {window.backward_patches(linear_backward(rows, state, header), outline), {}, {}};
  }
};

at::Tensor convolution_autograd(const at::Tensor& input, at::TensorList state,
                                at::IntArrayRef header, at::IntArrayRef kernel_size,
                                at::IntArrayRef stride, at::IntArrayRef padding,
                                at::IntArrayRef dilation) {
  if (needs_gradient({input})) {
    refuse_tangent(input);
    if (runs_fused(input, state)) {
      const FusedConvolution::Slide slide = {kernel_size.vec(), stride.vec(), padding.vec(),
                                             dilation.vec()};
      return FusedConvolution::apply(input, LayerState{state.vec(), header.vec()}, slide);
    }
    return convolve<&Window::apply>(input, state, header, kernel_size, stride, padding, dilation);
  }
  const at::AutoDispatchBelowADInplaceOrView below_autograd;
  return quip::convolution(input, state, header, kernel_size, stride, padding, dilation);
}

}  // namespace

Window::Window(at::IntArrayRef kernel_size, at::IntArrayRef stride, at::IntArrayRef padding,
               at::IntArrayRef dilation) {
  const size_t count = kernel_size.size();
  TORCH_CHECK_VALUE(count == 1 || count == 2,
                    "quip: kernel_size must have one or two dimensions, got ", kernel_size);
  kernel_size_ = for_each_dimension(kernel_size, count, "kernel_size", 1);
  stride_ = for_each_dimension(stride, count, "stride", 1);
  dilation_ = for_each_dimension(dilation, count, "dilation", 1);
  for (size_t dim = count; dim-- > 0;) {
    const int64_t total = padding.empty()
                              ? span(static_cast<int64_t>(dim)) - 1
                              : 2 * for_each_dimension(padding, count, "padding", 0)[dim];
    padding_.insert(padding_.end(), {total / 2, total - total / 2});
  }
}

void Window::check(const at::Tensor& input, int64_t features) const {
  const int64_t taps = c10::multiply_integers(kernel_size_);
  TORCH_CHECK_VALUE(features % taps == 0, "quip: kernel_size must divide the layer's ", features,
                    " inputs, got ", at::IntArrayRef(kernel_size_));
  const int64_t dim = channel_dim(input);
  TORCH_CHECK_VALUE((dim == 0 || dim == 1) && input.sym_size(dim) == features / taps,
                    "quip: input must have an optional batch, ", features / taps, " channels and ",
                    dims(), " more dimensions, got shape ", input.sym_sizes());
  for (int64_t axis = 0; axis < dims(); ++axis) {
    const int64_t least = least_size(axis);
    TORCH_CHECK_VALUE(least <= 0 || input.sym_size(dim + 1 + axis) >= least,
                      "quip: input must have a size of at least ", least, " in dimension ",
                      dim + 1 + axis, " for the kernel to fit, got shape ", input.sym_sizes());
  }
}

RowView Window::patches(const at::Tensor& input) const {
  const int64_t first = channel_dim(input);
  at::Tensor values = input.movedim(first, -1);
  if (std::ranges::max(padding_) > 0) {
    std::vector<int64_t> padding = {0, 0};
    padding.insert(padding.end(), padding_.begin(), padding_.end());
    values = at::constant_pad_nd(values, padding);
  }
  // Patches overlap, so it pays to bring the channels together before they are copied many times.
  if (kernel_size_ > stride_) values = values.contiguous();
  for (int64_t dim = 0; dim < dims(); ++dim) {
    values =
        values.unfold(first + dim, span(dim), stride_[dim]).slice(-1, 0, span(dim), dilation_[dim]);
  }
  return {values.movedim(first + dims(), -1), dims() + 1};
}

at::MemoryFormat Window::output_format(const at::Tensor& input) const {
  const bool is_image_batch = dims() == 2 && input.dim() == 4;
  return is_image_batch ? input.suggest_memory_format() : at::MemoryFormat::Contiguous;
}

at::Tensor Window::as_output(const at::Tensor& rows, const at::Tensor& input) const {
  return rows.movedim(-1, channel_dim(input)).contiguous(output_format(input));
}

at::Tensor Window::apply(const Multiply& multiply, const at::Tensor& input) const {
  const RowView view = patches(input);
  return as_output(multiply(view.values.flatten(view.token_dims())), input);
}

at::Tensor Window::apply_in_parts(const Multiply& multiply, const at::Tensor& input) const {
  RowView view = patches(input);
  const at::DimVector positions(view.token_sizes());
  std::vector<at::Tensor> outputs;
  for (const RowView& part : std::exchange(view, {}).parts())
    outputs.push_back(multiply(part.matrix()));
  const at::Tensor rows = outputs.size() == 1 ? outputs[0] : at::cat(std::exchange(outputs, {}));
  return as_output(rows.unflatten(0, positions), input);
}

at::Tensor Window::apply_fused(const kernels::cpu::Kernel& kernel,
                               std::span<const kernels::Layer> bands,
                               const at::Tensor& input) const {
  const int64_t channels = channel_dim(input);
  at::DimVector sizes(input.sizes());
  sizes[channels] = 0;
  for (const kernels::Layer& band : bands) sizes[channels] += band.output.features;
  kernels::cpu::Convolution convolution;
  for (int64_t dim = 0; dim < dims(); ++dim) {
    int64_t& size = sizes[channels + 1 + dim];
    size = (size - least_size(dim)) / stride_[dim] + 1;
    // GCC 12 miscompiles an assignment of a temporary's member straight to `a ? b : c`.
    auto& axis = dim + 1 == dims() ? convolution.across : convolution.down;
    axis = {kernel_size_[dim], stride_[dim], dilation_[dim], edges(dim)[0]};
  }
  at::Tensor output = at::empty(sizes, input.options().memory_format(output_format(input)));
  const auto as_images = [&](at::Tensor values) {
    if (channels == 0) values = values.unsqueeze(0);
    if (dims() == 1) values = values.unsqueeze(2);
    kernels::cpu::Images images{values.data_ptr<float>()};
    std::ranges::copy(values.sizes(), images.sizes);
    std::ranges::copy(values.strides(), images.strides);
    return images;
  };
  convolution.input = as_images(input);
  convolution.output = as_images(output);
  kernels::cpu::convolve(kernel, bands, convolution, aten_threads());
  return output;
}

at::Tensor Window::as_weight(const at::Tensor& matrix) const {
  std::vector<int64_t> sizes = kernel_size_;
  sizes.push_back(-1);
  // A weight with its channels last would have the output laid out like that too.
  return matrix.unflatten(1, sizes).movedim(-1, 1).clone(at::MemoryFormat::Contiguous);
}

at::Tensor Window::apply_dense(const at::Tensor& matrix, const at::Tensor& bias,
                               const at::Tensor& input) const {
  const at::Tensor weight = as_weight(matrix);
  const at::Tensor padded = at::constant_pad_nd(input, padding_);
  return dims() == 1 ? at::conv1d(padded, weight, bias, stride_, at::IntArrayRef{0}, dilation_)
                     : at::conv2d(padded, weight, bias, stride_, at::IntArrayRef{0}, dilation_);
}

at::Tensor Window::backward_dense(const at::Tensor& matrix, const at::Tensor& gradient,
                                  const at::Tensor& outline) const {
  const at::Tensor weight = as_weight(matrix);
  // At the padded input, up to the last position that some patch holds.
  const at::Tensor reached =
      dims() == 1 ? at::conv_transpose1d(gradient, weight, {}, stride_, 0, 0, 1, dilation_)
                  : at::conv_transpose2d(gradient, weight, {}, stride_, 0, 0, 1, dilation_);
  std::vector<int64_t> unreached;
  for (int64_t dim = dims(); dim-- > 0;) unreached.insert(unreached.end(), {0, stride_[dim] - 1});
  at::Tensor result = at::constant_pad_nd(reached, unreached);
  for (int64_t dim = 0; dim < dims(); ++dim) {
    const int64_t axis = channel_dim(outline) + 1 + dim;
    const c10::SymInt before = edges(dim)[0];
    result = result.slice_symint(axis, before, before + outline.sym_size(axis));
  }
  return result;
}

at::Tensor Window::backward_patches(const at::Tensor& gradient, const at::Tensor& outline) const {
  const bool creates_graph = at::GradMode::is_enabled();
  const at::AutoGradMode with_gradients(true);
  const at::Tensor input = at::zeros_like(outline).requires_grad_();
  const at::Tensor values = patches(input).values;
  return torch::autograd::grad({values}, {input}, {gradient.reshape_as(values)},
                               /*retain_graph=*/creates_graph, creates_graph)[0];
}

bool Window::has_overlapping_patches() const {
  return kernel_size_ != stride_ && std::ranges::equal(kernel_size_, stride_, std::greater_equal());
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def(
      "convolution(Tensor input, Tensor[] state, int[] header, int[] kernel_size, int[] stride, "
      "int[] padding, int[] dilation) -> Tensor");
  register_on_devices(m, "convolution", TORCH_FN(convolution_anywhere));
  m.impl("convolution", c10::DispatchKey::Meta, &convolve<&Window::apply>);
  m.impl("convolution", c10::DispatchKey::Autograd, TORCH_FN(convolution_autograd));
}

}  // namespace ops

at::Tensor convolution(const at::Tensor& input, at::TensorList state, at::IntArrayRef header,
                       at::IntArrayRef kernel_size, at::IntArrayRef stride, at::IntArrayRef padding,
                       at::IntArrayRef dilation) {
  static const auto op = ops::find_operator<decltype(convolution)>("quip::convolution");
  return op.call(input, state, header, kernel_size, stride, padding, dilation);
}

}  // namespace quip
