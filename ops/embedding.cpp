#include <ATen/ATen.h>
#include <quip/ops.h>

#include <utility>

#include "base/checks.h"
#include "format/state.h"
#include "kernels/layout.h"
#include "ops/registration.h"
#include "rounding/packing.h"

namespace quip {
namespace ops {
namespace {

void check_indices(const at::Tensor& indices) {
  TORCH_CHECK_TYPE(indices.scalar_type() == at::kLong || indices.scalar_type() == at::kInt,
                   "quip: indices must be int64 or int32, got ", indices.scalar_type());
}

/// The words of some rows, gathered into tiles of their own.
at::Tensor gather_rows(const at::Tensor& packed, const at::Tensor& rows) {
  using kernels::kTileRows;
  const at::Tensor words = rounding::words_by_row(packed).index(
      {at::div(rows, kTileRows, "trunc"), rows.remainder(kTileRows)});
  return rounding::tiles_of(words, packed.size(2));
}

/// Without an output rotation a row of Ŵ is one row of codes, and the others need not be read.
at::Tensor dequantize_rows(at::TensorList state, kernels::Layer layer, const at::Tensor& rows) {
  std::vector<at::Tensor> part = state.vec();
  for (const auto entry : {LayerState::kRowScale, LayerState::kOutScale}) {
    if (part[entry].numel() != 0) part[entry] = part[entry].index_select(-1, rows);
  }
  part[LayerState::kCentre] = part[LayerState::kBias] = at::empty({0});
  layer.output.features = layer.output.width = rows.size(0);
  return rounding::QuantizedMatrix{
      {{layer.coding, rows.size(0), gather_rows(state[LayerState::kCodes], rows)}},
      format::read_transforms(part, layer)}
      .dequantize();
}

/// Each band looks up every row, so that no shape depends on the indices and a GPU never waits.
at::Tensor dequantize_banded_rows(at::TensorList state, at::IntArrayRef header,
                                  const at::Tensor& rows) {
  const std::vector<LayerState> bands = format::split_bands(state, header);
  at::Tensor values;
  int64_t first = 0;
  for (const LayerState& band : bands) {
    const at::Tensor from_first = rows - std::exchange(first, first + band.out_features());
    // An index outside the whole layer stays outside the first or the last band, which refuses it.
    at::Tensor own = &band == &bands.front() ? from_first : from_first.clamp_min(0);
    if (&band != &bands.back()) own = own.clamp_max(band.out_features() - 1);
    const at::Tensor is_own = own == from_first;
    if (rows.is_cpu() && !is_own.any().item<bool>()) continue;
    const at::Tensor found = dequantize_rows(band.tensors, format::read_header(band.header), own);
    values = values.defined() ? at::where(is_own.unsqueeze(1), found, values) : found;
  }
  return values.add_(format::read_mean_row(state).mean_row);
}

at::Tensor embedding_anywhere(const at::Tensor& indices, at::TensorList state,
                              at::IntArrayRef header) {
  const kernels::Layer layer = format::check_state(state, header);
  check_indices(indices);
  check_same_device(indices, "indices", state[LayerState::kCodes], "codes");
  const at::Tensor rows = indices.flatten().to(at::kLong);
  at::DimVector sizes(indices.sizes());
  sizes.push_back(layer.input.features);
  if (rows.numel() == 0) return at::empty(sizes, rows.options().dtype(at::kFloat));
  // A GPU's indices are checked by the lookup itself, as in torch's embedding.
  if (rows.is_cpu()) {
    const auto lowest = rows.min().item<int64_t>();
    const auto highest = rows.max().item<int64_t>();
    TORCH_CHECK_INDEX(lowest >= 0 && highest < layer.output.features,
                      "quip: indices must be from 0 to ", layer.output.features - 1, ", got ",
                      lowest < 0 ? lowest : highest);
  }

  if (format::is_banded(header)) return dequantize_banded_rows(state, header, rows).view(sizes);
  const bool rotated =
      layer.output.factor_count != 0 || state[LayerState::kOutPermutation].numel() != 0;
  const at::Tensor values = rotated ? dequantize(state, header).index_select(0, rows)
                                    : dequantize_rows(state, layer, rows);
  return values.view(sizes);
}

at::Tensor embedding_meta(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  check_indices(indices);
  check_devices(indices, "indices", state);
  std::vector<c10::SymInt> sizes = indices.sym_sizes().vec();
  sizes.emplace_back(format::read_header(header).input.features);
  return at::empty_symint(sizes, indices.options().dtype(at::kFloat));
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("embedding(Tensor indices, Tensor[] state, int[] header) -> Tensor");
  register_on_devices(m, "embedding", TORCH_FN(embedding_anywhere));
  m.impl("embedding", c10::DispatchKey::Meta, TORCH_FN(embedding_meta));
  register_without_gradient(m, "embedding");
}

}  // namespace ops

at::Tensor embedding(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  static const auto op = ops::find_operator<decltype(embedding)>("quip::embedding");
  return op.call(indices, state, header);
}

}  // namespace quip
