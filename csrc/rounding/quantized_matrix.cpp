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

at::Tensor Transforms::common_output(const at::Tensor& tokens) const {
  return ((centre.defined() ? tokens - centre : tokens) * mean_row).sum(-1, /*keepdim=*/true);
}

at::Tensor Transforms::before_codes(const at::Tensor& tokens) const {
  return input.apply(((centre.defined() ? tokens - centre : tokens) * in_scale).t());
}

at::Tensor Transforms::after_codes(const at::Tensor& product) const {
  const at::Tensor outputs = leave_rotated_rows(*this, product).t();
  return bias.defined() ? outputs + bias : outputs;
}

at::Tensor Transforms::apply(const at::Tensor& levels, const at::Tensor& tokens) const {
  // Each token's outputs lie together, so that the caller need not transpose them in memory.
  const at::Tensor product = at::mm(before_codes(tokens).to(levels.scalar_type()).t(), levels.t());
  const at::Tensor outputs = after_codes(product.t());
  return mean_row.defined() ? outputs + common_output(tokens) : outputs;
}

at::Tensor QuantizedMatrix::levels(at::ScalarType type) const {
  const int64_t columns = transforms.input.width();
  at::Tensor all =
      at::empty({transforms.output.width(), columns}, bands.at(0).codes.options().dtype(type));
  const at::Tensor& zero = transforms.row_zero;
  int64_t first = 0;
  for (const auto& [coding, rows, codes] : bands) {
    const at::Tensor part =
        all.narrow(0, first, rows).copy_(decode(codes, coding.codebook, rows, columns));
    if (!zero.defined()) part.sub_(coding.mid());
    first += rows;
  }
  return zero.defined() ? all.sub_(zero.unsqueeze(1)) : all;
}

at::Tensor QuantizedMatrix::dequantize() const {
  const ExactMath exact;
  const at::Tensor rows = leave_rotated_rows(transforms, levels(at::kFloat));
  at::Tensor weight = at::empty({rows.size(0), transforms.input.features}, rows.options());
  for_each_band(0, rows.size(0), band_rows(rows), [&](int64_t first, int64_t last) {
    const at::Tensor band = transforms.input.apply_transposed(rows.slice(0, first, last).t());
    weight.slice(0, first, last).copy_(band.t()).mul_(transforms.in_scale);
  });
  return transforms.mean_row.defined() ? weight.add_(transforms.mean_row) : weight;
}

at::Tensor QuantizedMatrix::forward(const at::Tensor& tokens) const {
  const ExactMath exact;
  return transforms.apply(levels(tokens.scalar_type()), tokens).contiguous();
}

}  // namespace quip::rounding
