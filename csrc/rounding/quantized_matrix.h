// A quantized matrix as tensors to compute with. format/state.h converts it to the stored form.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "options/codings.h"
#include "rounding/rotation.h"

namespace quip::rounding {

/// Everything around the codes in
/// y = out_scale * Uᵀ(row_scale * (levels - mid) · V(in_scale * (x - centre))) + bias.
/// Where `row_zero` is defined, it takes the place of mid.
struct Transforms {
  Rotation input;        // V
  Rotation output;       // U
  at::Tensor centre;     // [in_features], or undefined
  at::Tensor in_scale;   // [in_features]
  at::Tensor row_scale;  // [output.width()]
  at::Tensor row_zero;   // [output.width()], or undefined
  at::Tensor out_scale;  // [out_features], or undefined
  at::Tensor bias;       // [out_features], or undefined

  /// What the codes multiply: (tokens, in_features) to (input.width(), tokens).
  at::Tensor before_codes(const at::Tensor& tokens) const;
  /// The rest of the layer: (output.width(), tokens) to (tokens, out_features).
  at::Tensor after_codes(const at::Tensor& product) const;
};

struct QuantizedMatrix {
  Coding coding;
  /// Packed, for a matrix of output.width() by input.width().
  at::Tensor codes;
  Transforms transforms;

  /// The decoded levels, less mid or the rows' zero points.
  at::Tensor levels(at::ScalarType type) const;

  /// The float32 weight Ŵ, (out_features, in_features).
  at::Tensor dequantize() const;
  /// The layer step by step, with no int8 conversion, for float32 or float64 (tokens, in_features).
  at::Tensor forward(const at::Tensor& tokens) const;
};

}  // namespace quip::rounding
