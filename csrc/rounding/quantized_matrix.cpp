#include "rounding/quantized_matrix.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/exact_math.h"
#include "rounding/packing.h"

namespace quip::rounding {
namespace {

/// out_scale * Uᵀ(row_scale * columns).
at::Tensor leave_rotated_rows(const Transforms& transforms, const at::Tensor& columns) {
  const at::Tensor rows =
      transforms.output.apply_transposed(columns * transforms.row_scale.unsqueeze(1));
  return transforms.out_scale.defined() ? rows * transforms.out_scale.unsqueeze(1) : rows;
}

}  // namespace

at::Tensor Transforms::before_codes(const at::Tensor& tokens) const {
  return input.apply(((centre.defined() ? tokens - centre : tokens) * in_scale).t());
}

at::Tensor Transforms::after_codes(const at::Tensor& product) const {
  const at::Tensor outputs = leave_rotated_rows(*this, product).t();
  return bias.defined() ? outputs + bias : outputs;
}

at::Tensor QuantizedMatrix::levels(at::ScalarType type) const {
  at::Tensor decoded =
      decode(codes, coding.codebook, transforms.output.width(), transforms.input.width()).to(type);
  const at::Tensor& zero = transforms.row_zero;
  return zero.defined() ? decoded.sub_(zero.unsqueeze(1)) : decoded.sub_(coding.mid());
}

at::Tensor QuantizedMatrix::dequantize() const {
  const ExactMath exact;
  const at::Tensor rows = leave_rotated_rows(transforms, levels(at::kFloat));
  at::Tensor weight = at::empty({rows.size(0), transforms.input.features}, rows.options());
  for_each_band(0, rows.size(0), band_rows(rows), [&](int64_t first, int64_t last) {
    const at::Tensor band = transforms.input.apply_transposed(rows.slice(0, first, last).t());
    weight.slice(0, first, last).copy_(band.t()).mul_(transforms.in_scale);
  });
  return weight;
}

at::Tensor QuantizedMatrix::forward(const at::Tensor& tokens) const {
  const ExactMath exact;
  const at::Tensor rotated = transforms.before_codes(tokens);
  const at::Tensor product = at::mm(levels(tokens.scalar_type()), rotated);
  return transforms.after_codes(product).contiguous();
}

}  // namespace quip::rounding
