// The operators, as C++ functions. TorchScript and Python call them as torch.ops.quip.*.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/compat.h>
#include <quip/layer_state.h>
#include <quip/report.h>

#include <cstdint>
#include <string>
#include <vector>

namespace quip {

struct Options;

/// A whole quantized layer, fused: (..., in_features) to (..., out_features), in the input's type.
at::Tensor linear(const at::Tensor& input, at::TensorList state, at::IntArrayRef header);

/// Joins layers of one shape and recipe, such as a mixture's experts. Their widths may differ.
LayerState stack(const std::vector<LayerState>& layers);

/// Runs each token through some layers of a stack. `experts` (..., k) holds their indices, and the
/// result is (..., k, out_features). `input` is (..., in_features), or (..., k, in_features) to
/// give each of them a row of its own. An index that is out of range, such as -1, gives zeros.
at::Tensor gather_linear(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                         at::IntArrayRef header);

/// Quantizes one (out_features, in_features) weight for inputs like `inputs` (..., in_features).
LayerState quantize_linear(const at::Tensor& weight, const Optional<at::Tensor>& bias,
                           const at::Tensor& inputs, const Options& options);

/// Quantizes a weight in the same way, and describes it before and after.
Diagnostics diagnose(const at::Tensor& weight, const at::Tensor& inputs, const Options& options);

/// The float32 weight Ŵ that the codes stand for. The layer computes Ŵ x + bias. For a stack it is
/// (experts, out_features, in_features).
at::Tensor dequantize(at::TensorList state, at::IntArrayRef header);

/// Rows `indices` of Ŵ, in float32.
at::Tensor embedding(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header);

/// A convolution in one or two dimensions, by the number of entries in `kernel_size`. The state's
/// inputs are the taps of a patch, each with all its channels. An empty `padding` means "same".
at::Tensor convolution(const at::Tensor& input, at::TensorList state, at::IntArrayRef header,
                       at::IntArrayRef kernel_size, at::IntArrayRef stride, at::IntArrayRef padding,
                       at::IntArrayRef dilation);

/// Rounds `weight` (m, n), given in grid units from 0 to 2^bits - 1, to uint8 codes: first column
/// to last, in float64, with no damping. `hessian` (n, n) must be symmetric and positive definite.
at::Tensor ldlq(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits);

/// The same by any rounding. Of the options it uses bits, rounding, greedy_passes, clamp_slack and
/// seed.
at::Tensor round_to_grid(const at::Tensor& weight, const at::Tensor& hessian,
                         const Options& options);

/// (F1 ⊗ ... ⊗ Fk) applied to x[..., permutation]. `inverse` applies the transpose of that map,
/// which undoes it when the factors are orthogonal.
at::Tensor kronecker(const at::Tensor& x, at::TensorList factors,
                     const Optional<at::Tensor>& permutation = {}, bool inverse = false);

/// Packs the grid's uint8 codes (rows, columns) into tiles, and unpacks them. Only the low `bits`
/// bits of a code are kept.
at::Tensor pack(const at::Tensor& codes, int64_t bits);
at::Tensor unpack(const at::Tensor& packed, int64_t rows, int64_t columns);

/// The CPU kernel in use. The environment variable QUIP_KERNEL, read once, picks another.
std::string kernel();

}  // namespace quip
