// A layer that runs on its packed codes in both directions, and gives gradients to its transforms.
#pragma once

#include "rounding/quantized_matrix.h"

namespace quip::model::tuning {

/// Whether `packed_linear` takes a layer with these transforms.
bool runs_packed(const rounding::Transforms& transforms);

/// The kernels' outputs for (tokens, in_features), with the transforms rounded as they are stored.
/// Gradients reach the tokens, in_scale, row_scale and the centre's output.
at::Tensor packed_linear(const rounding::QuantizedMatrix& matrix, const at::Tensor& tokens);

/// Some float32 `rows` of the weight, whose outputs must not be rotated. Gradients reach the same
/// transforms.
at::Tensor packed_rows(const rounding::QuantizedMatrix& matrix, const at::Tensor& rows);

}  // namespace quip::model::tuning
