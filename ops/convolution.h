// A convolution as a linear layer: each position's patch of the input is one token.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <span>
#include <vector>

#include "base/row_view.h"
#include "kernels/cpu/cpu.h"

namespace quip::ops {

/// Why a convolution with groups stays dense.
inline constexpr const char* kGrouped = "it is a grouped or depthwise convolution";

/// A convolution's weight (out, channels, taps...) as the matrix that multiplies its patches.
inline at::Tensor convolution_matrix(const at::Tensor& weight) {
  return weight.movedim(1, -1).flatten(1);
}

/// How a convolution in one or two dimensions slides over (batch, channels, positions...). The
/// batch is optional.
class Window {
 public:
  using Multiply = std::function<at::Tensor(const at::Tensor& rows)>;

  /// The arguments are those of quip::convolution.
  Window(at::IntArrayRef kernel_size, at::IntArrayRef stride, at::IntArrayRef padding,
         at::IntArrayRef dilation);

  int64_t channel_dim(const at::Tensor& values) const { return values.dim() - dims() - 1; }
  /// (batch, positions..., taps..., channels). The channels come last, so that a patch is made of a
  /// few long runs of memory.
  RowView patches(const at::Tensor& input) const;

  /// `multiply` is the layer on the patches. The result is laid out as the dense one would be.
  at::Tensor apply(const Multiply& multiply, const at::Tensor& input) const;
  /// The same in less memory, for an input whose sizes are not symbolic.
  at::Tensor apply_in_parts(const Multiply& multiply, const at::Tensor& input) const;
  /// The same in one kernel, for float32 on the CPU.
  at::Tensor apply_fused(const kernels::cpu::Kernel& kernel, std::span<const kernels::Layer> bands,
                         const at::Tensor& input) const;
  at::Tensor apply_dense(const at::Tensor& matrix, const at::Tensor& bias,
                         const at::Tensor& input) const;
  /// The gradient at an input shaped like `outline`, from that at the dense layer's output.
  at::Tensor backward_dense(const at::Tensor& matrix, const at::Tensor& gradient,
                            const at::Tensor& outline) const;
  /// The same from the gradient at its patches, which is far slower if they are many and overlap.
  at::Tensor backward_patches(const at::Tensor& gradient, const at::Tensor& outline) const;
  bool has_overlapping_patches() const;

  /// Throws unless the window fits the input, and its patches have `features` entries.
  void check(const at::Tensor& input, int64_t features) const;

 private:
  int64_t dims() const { return static_cast<int64_t>(kernel_size_.size()); }
  int64_t span(int64_t dim) const { return dilation_[dim] * (kernel_size_[dim] - 1) + 1; }
  /// The padding before and after.
  std::span<const int64_t> edges(int64_t dim) const {
    return std::span(padding_).subspan(2 * (dims() - 1 - dim), 2);
  }
  /// The size of an input that gives one output.
  int64_t least_size(int64_t dim) const { return span(dim) - edges(dim)[0] - edges(dim)[1]; }
  /// The inverse of `convolution_matrix`.
  at::Tensor as_weight(const at::Tensor& matrix) const;
  at::MemoryFormat output_format(const at::Tensor& input) const;
  /// (batch, positions..., outputs), laid out as the dense layer would for `input`.
  at::Tensor as_output(const at::Tensor& rows, const at::Tensor& input) const;

  std::vector<int64_t> kernel_size_;
  std::vector<int64_t> stride_;
  std::vector<int64_t> dilation_;
  /// As at::constant_pad_nd takes it: before and after, from the last dimension to the first.
  std::vector<int64_t> padding_;
};

}  // namespace quip::ops
