#include "rounding/quantized_matrix.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/exact_math.h"
#include "rounding/linear_algebra.h"
#include "rounding/packing.h"

namespace quip::rounding {
namespace {

/// Uᵀ(row_scale * columns).
at::Tensor leave_rotated_rows(const Transforms& transforms, const at::Tensor& columns) {
  return transforms.output.apply_transposed(columns * transforms.row_scale.unsqueeze(1));
}

}  // namespace

at::Tensor Transforms::weight_rows(const at::Tensor& coded, const at::Tensor& rows) const {
  return whole_rows(row_major(input.apply_transposed(coded).t()) * in_scale, rows);
}

at::Tensor Transforms::whole_rows(at::Tensor weights, const at::Tensor& rows) const {
  if (mean_row.defined()) weights = weights + mean_row;
  if (centre_output.defined()) {
    weights = weights.addr(centre_output.index_select(0, rows) - at::mv(weights, centre),
                           share_weights());
  }
  return out_scale.defined() ? weights * out_scale.index_select(0, rows).unsqueeze(1) : weights;
}

at::Tensor Transforms::apply(const at::Tensor& levels, const at::Tensor& tokens) const {
  const auto times = [](const at::Tensor& rows, const at::Tensor& vector) {
    return (rows * vector).sum(1, /*keepdim=*/true);
  };
  const at::Tensor shares = centre_output.defined() ? times(tokens, share_weights()) : at::Tensor();
  const at::Tensor rest =
      !centre.defined() ? tokens : tokens - (shares.defined() ? shares * centre : centre);
  // Each token's outputs lie together, so that the caller need not transpose them in memory.
  const at::Tensor rotated = input.apply((rest * in_scale).t());
  const at::Tensor product = at::mm(rotated.to(levels.scalar_type()).t(), levels.t());
  at::Tensor outputs = leave_rotated_rows(*this, product.t()).t();
  if (mean_row.defined()) outputs = outputs + times(rest, mean_row);
  if (shares.defined()) outputs = outputs.addcmul(shares, centre_output);
  if (out_scale.defined()) outputs = outputs * out_scale;
  return bias.defined() ? outputs + bias : outputs;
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
    const at::Tensor indices = at::arange(first, last, rows.options().dtype(at::kLong));
    weight.slice(0, first, last)
        .copy_(transforms.weight_rows(rows.slice(0, first, last).t(), indices));
  });
  return weight;
}

at::Tensor QuantizedMatrix::forward(const at::Tensor& tokens) const {
  const ExactMath exact;
  return transforms.apply(levels(tokens.scalar_type()), tokens).contiguous();
}

}  // namespace quip::rounding
