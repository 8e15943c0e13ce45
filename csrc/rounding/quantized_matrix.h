// A quantized matrix as tensors to compute with. format/state.h converts it to the stored form.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "options/codings.h"
#include "rounding/rotation.h"

namespace quip::rounding {

/// Everything around the codes. kernels/layer.h has the formula. Where `row_zero` is defined, it
/// takes the place of mid.
struct Transforms {
  Rotation input;            // V
  Rotation output;           // U
  at::Tensor centre;         // [in_features], or undefined
  at::Tensor in_scale;       // [in_features]
  at::Tensor row_scale;      // [output.width()]
  at::Tensor row_zero;       // [output.width()], or undefined
  at::Tensor out_scale;      // [out_features], or undefined
  at::Tensor centre_output;  // [out_features], or undefined
  at::Tensor bias;           // [out_features], or undefined
  at::Tensor mean_row;       // [in_features], or undefined

  /// A token's product with this is its share of the centre, if there is a `centre_output`.
  at::Tensor share_weights() const { return in_scale * (in_scale * centre); }
  /// Some `rows` of the weight, (count, in_features), from what their codes stand for after the row
  /// scales and U, which is (input.width(), count).
  at::Tensor weight_rows(const at::Tensor& coded, const at::Tensor& rows) const;
  /// The same from (count, in_features), after V and in_scale too.
  at::Tensor whole_rows(at::Tensor weights, const at::Tensor& rows) const;
  /// The whole layer, around its centred `levels`. They are multiplied in their own type.
  at::Tensor apply(const at::Tensor& levels, const at::Tensor& tokens) const;
};

/// Consecutive rows, each of input.width() codes.
struct PackedRows {
  Coding coding;
  int64_t rows = 0;
  at::Tensor codes;
};

struct QuantizedMatrix {
  /// Together they have output.width() rows. There is one, unless the transforms have a mean row.
  std::vector<PackedRows> bands;
  Transforms transforms;

  /// The decoded levels, less mid or the rows' zero points.
  at::Tensor levels(at::ScalarType type) const;

  /// The float32 weight Ŵ, (out_features, in_features).
  at::Tensor dequantize() const;
  /// The layer step by step, with no int8 conversion, for float32 or float64 (tokens, in_features).
  at::Tensor forward(const at::Tensor& tokens) const;
};

}  // namespace quip::rounding
