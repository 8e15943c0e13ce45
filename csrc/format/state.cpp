#include "format/state.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <c10/util/accumulate.h>

#include "base/checks.h"
#include "kernels/layout.h"
#include "options/codings.h"

namespace quip {
int64_t LayerState::bytes() const {
  size_t total = header.size() * sizeof(int64_t);
  for (const at::Tensor& tensor : tensors) total += tensor.nbytes();
  return static_cast<int64_t>(total);
}

namespace format {
namespace {

using enum LayerState::Entry;

int64_t factor_elements(const kernels::Rotation& rotation) {
  int64_t total = 0;
  for (const int size : rotation.factor_sizes) total += size * size;
  return total;
}

enum class Presence { kRequired, kOptional };

void check_vector(at::TensorList state, LayerState::Entry entry, int64_t size, Presence presence) {
  const at::Tensor& tensor = state[entry];
  const char* name = LayerState::kNames[entry];
  const bool optional = presence == Presence::kOptional;
  if (tensor.numel() == 0 && (optional || size == 0)) return;

  TORCH_CHECK_VALUE(tensor.sizes().equals({size}), "quip: ", name, " must have shape [", size,
                    optional ? "] or be empty" : "]", ", got ", tensor.sizes());
  check_same_device(tensor, name, state[kCodes], "codes");
  if (entry == kInPermutation || entry == kOutPermutation) {
    TORCH_CHECK_TYPE(tensor.scalar_type() == at::kInt, "quip: ", name, " must be int32, got ",
                     tensor.scalar_type());
  } else {
    check_real(tensor, name);
  }
}

/// An entry of scales holds a second vector if the layer has zero points, or a mean row.
void check_two_vectors(at::TensorList state, LayerState::Entry entry, int64_t size,
                       const char* when) {
  const at::Tensor& tensor = state[entry];
  const char* name = LayerState::kNames[entry];
  TORCH_CHECK_VALUE(tensor.sizes().equals({2, size}), "quip: ", name, " must have shape [2, ", size,
                    "] under ", when, ", got ", tensor.sizes());
  check_same_device(tensor, name, state[kCodes], "codes");
  check_real(tensor, name);
}

bool has_two_vectors(const at::Tensor& scales) { return scales.dim() == 2; }

at::Tensor one_or_two_vectors(const at::Tensor& first, const at::Tensor& second) {
  return second.defined() ? at::stack({first, second}) : first;
}

std::array<int64_t, 4> tiles_shape(const rounding::PackedRows& band, const kernels::Layer& layer) {
  return {kernels::row_tiles(band.rows), kernels::column_tiles(layer.input.width), band.coding.bits,
          kernels::kPlaneBytes};
}

/// A banded layer's codes are a vector: the tiles of one band after another.
void check_codes(const at::Tensor& codes, at::IntArrayRef header, const kernels::Layer& layer) {
  TORCH_CHECK_TYPE(codes.scalar_type() == at::kByte, "quip: codes must be uint8, got ",
                   codes.scalar_type());
  const auto require_shape = [&](at::IntArrayRef shape) {
    TORCH_CHECK_VALUE(codes.sizes() == shape, "quip: codes must have shape ", shape, ", got ",
                      codes.sizes());
  };
  if (!is_banded(header))
    return require_shape(tiles_shape({layer.coding, layer.output.width}, layer));
  int64_t bytes = 0;
  for (const rounding::PackedRows& band : read_bands(header, layer)) {
    bytes += c10::multiply_integers(tiles_shape(band, layer));
  }
  require_shape({bytes});
}

std::vector<rounding::PackedRows> bands_with_codes(const at::Tensor& codes, at::IntArrayRef header,
                                                   const kernels::Layer& layer) {
  if (!is_banded(header)) return {{layer.coding, layer.output.width, codes}};
  std::vector<rounding::PackedRows> bands = read_bands(header, layer);
  int64_t first = 0;
  for (rounding::PackedRows& band : bands) {
    const std::array<int64_t, 4> shape = tiles_shape(band, layer);
    band.codes = codes.narrow(0, first, c10::multiply_integers(shape)).view(shape);
    first += band.codes.numel();
  }
  return bands;
}

at::Tensor joined_codes(const rounding::QuantizedMatrix& matrix) {
  if (!matrix.transforms.mean_row.defined()) return matrix.bands.at(0).codes;
  std::vector<at::Tensor> parts;
  parts.reserve(matrix.bands.size());
  for (const rounding::PackedRows& band : matrix.bands) parts.push_back(band.codes.flatten());
  return at::cat(parts);
}

at::Tensor float_or_undefined(const at::Tensor& tensor) {
  return tensor.numel() == 0 ? at::Tensor() : tensor.detach().to(at::kFloat);
}

/// A centre that bfloat16 cannot hold is stored as the sum of two vectors.
at::Tensor parts_of_centre(const at::Tensor& centre) {
  if (!centre.defined()) return centre;
  const at::Tensor coarse = storable(centre);
  return coarse.equal(centre) ? centre : at::stack({coarse, centre - coarse});
}

at::Tensor read_centre(at::TensorList state) {
  const at::Tensor parts = float_or_undefined(state[kCentre]);
  return parts.defined() && has_two_vectors(parts) ? parts.sum(0) : parts;
}

/// The centre's output, if the layer has one, is the first row of out_bias.
at::Tensor joined_bias(const rounding::Transforms& transforms) {
  const at::Tensor& first = transforms.centre_output;
  if (!first.defined()) return transforms.bias;
  return one_or_two_vectors(first, transforms.bias).view({-1, first.size(0)});
}

void check_centre_output(at::TensorList state, int64_t outputs) {
  const at::Tensor& rows = state[kBias];
  TORCH_CHECK_VALUE(rows.sizes().equals({1, outputs}) || rows.sizes().equals({2, outputs}),
                    "quip: out_bias must have shape [1, ", outputs, "] or [2, ", outputs,
                    "] under version 3, got ", rows.sizes());
  check_same_device(rows, "out_bias", state[kCodes], "codes");
  check_real(rows, "out_bias");
}

rounding::Rotation read_rotation(const kernels::Rotation& sizes, const at::Tensor& factors,
                                 const at::Tensor& permutation) {
  rounding::Rotation rotation;
  rotation.features = sizes.features;
  const at::Tensor values = float_or_undefined(factors);
  int64_t offset = 0;
  for (int i = 0; i < sizes.factor_count; ++i) {
    const int64_t size = sizes.factor_sizes[i];
    rotation.factors.push_back(values.narrow(0, offset, size * size).reshape({size, size}));
    offset += size * size;
  }
  // On a GPU, an index out of range would end the process, and a check would wait for the device.
  if (permutation.numel() != 0) {
    rotation.permutation = permutation.to(at::kLong).clamp(0, sizes.features - 1);
  }
  return rotation;
}

at::Tensor flat_factors(const rounding::Rotation& rotation) {
  std::vector<at::Tensor> parts;
  parts.reserve(rotation.factors.size());
  for (const at::Tensor& factor : rotation.factors) parts.push_back(factor.flatten());
  return parts.empty() ? at::Tensor() : at::cat(parts);
}

}  // namespace

at::ScalarType stored_type(LayerState::Entry entry) {
  if (entry == kCodes) return at::kByte;
  if (entry == kInPermutation || entry == kOutPermutation) return at::kInt;
  return entry == kBias ? at::kFloat : at::kBFloat16;
}

LayerState store(const rounding::QuantizedMatrix& matrix) {
  const rounding::Transforms& transforms = matrix.transforms;
  const at::Tensor codes = joined_codes(matrix);
  const auto stored = [&](LayerState::Entry entry, const at::Tensor& tensor) {
    const at::TensorOptions options = codes.options().dtype(stored_type(entry));
    return tensor.defined() ? at::empty(tensor.sizes(), options).copy_(tensor.detach())
                            : at::empty({0}, options);
  };
  LayerState state;
  state.tensors = {codes,
                   stored(kRowScale, one_or_two_vectors(transforms.row_scale, transforms.row_zero)),
                   stored(kInScale, one_or_two_vectors(transforms.in_scale, transforms.mean_row)),
                   stored(kCentre, parts_of_centre(transforms.centre)),
                   stored(kOutScale, transforms.out_scale),
                   stored(kBias, joined_bias(transforms)),
                   stored(kInFactors, flat_factors(transforms.input)),
                   stored(kInPermutation, transforms.input.permutation),
                   stored(kOutFactors, flat_factors(transforms.output)),
                   stored(kOutPermutation, transforms.output.permutation)};
  state.header = write_header(matrix);
  return state;
}

rounding::Transforms outline_of(int64_t rows, int64_t columns, bool has_bias,
                                const Recipe& recipe) {
  at::Generator generator = at::detail::createCPUGenerator(0);
  const auto draw = [&](int64_t features, Factors kind) {
    return rounding::draw_rotation(features, kind, recipe.permute, generator, at::kCPU,
                                   recipe.factor_count);
  };
  const auto vector = [](int64_t size, bool is_stored = true) {
    return is_stored ? at::zeros({size}, at::dtype(at::kFloat)) : at::Tensor();
  };
  rounding::Transforms transforms{.input = draw(columns, recipe.input_factors()),
                                  .output = draw(rows, recipe.output_factors())};
  const int64_t coded_rows = transforms.output.width();
  transforms.centre = vector(columns, recipe.centre);
  transforms.in_scale = vector(columns);
  transforms.row_scale = vector(coded_rows);
  transforms.row_zero = vector(coded_rows, recipe.min_max);
  transforms.out_scale = vector(rows, recipe.balance || recipe.output_factors() == Factors::kFlat);
  transforms.centre_output = vector(rows, recipe.centre);
  transforms.bias = vector(rows, has_bias);
  transforms.mean_row = vector(columns, !recipe.bands.empty());
  return transforms;
}

LayerState without_codes(const rounding::Transforms& transforms, size_t bands) {
  const rounding::PackedRows none{
      .codes = at::empty({0}, transforms.in_scale.options().dtype(at::kByte))};
  return store({std::vector(bands, none), transforms});
}

rounding::QuantizedMatrix restore(at::TensorList state, at::IntArrayRef header) {
  const kernels::Layer layer = check_state(state, header);
  return {bands_with_codes(state[kCodes], header, layer), read_transforms(state, layer)};
}

void check_entry_count(at::TensorList state) {
  TORCH_CHECK_VALUE(state.size() == kEntryCount, "quip: state must have ", int{kEntryCount},
                    " tensors, got ", state.size());
  for (size_t entry = 0; entry < kEntryCount; ++entry) {
    TORCH_CHECK_VALUE(state[entry].defined(), "quip: ", LayerState::kNames[entry],
                      " must be a tensor, got an undefined one");
  }
}

kernels::Layer check_state(at::TensorList state, at::IntArrayRef header) {
  const kernels::Layer layer = read_header(header);
  check_entry_count(state);
  check_codes(state[kCodes], header, layer);
  if (has_zero_points(header)) {
    check_two_vectors(state, kRowScale, layer.output.width, "codebook 1");
  } else {
    check_vector(state, kRowScale, layer.output.width, Presence::kRequired);
  }
  if (is_banded(header)) {
    check_two_vectors(state, kInScale, layer.input.features, "bands");
    TORCH_CHECK_VALUE(state[kOutPermutation].numel() == 0,
                      "quip: out_permutation must be empty under bands, got shape ",
                      state[kOutPermutation].sizes());
  } else {
    check_vector(state, kInScale, layer.input.features, Presence::kRequired);
  }
  if (state[kCentre].sizes().equals({2, layer.input.features})) {
    check_two_vectors(state, kCentre, layer.input.features, "a fine centre");
  } else {
    check_vector(state, kCentre, layer.input.features,
                 has_centre_output(header) ? Presence::kRequired : Presence::kOptional);
  }
  check_vector(state, kOutScale, layer.output.features, Presence::kOptional);
  if (has_centre_output(header)) {
    check_centre_output(state, layer.output.features);
  } else {
    check_vector(state, kBias, layer.output.features, Presence::kOptional);
  }
  check_vector(state, kInFactors, factor_elements(layer.input), Presence::kRequired);
  check_vector(state, kInPermutation, layer.input.features, Presence::kOptional);
  check_vector(state, kOutFactors, factor_elements(layer.output), Presence::kRequired);
  check_vector(state, kOutPermutation, layer.output.features, Presence::kOptional);
  TORCH_CHECK_VALUE(state[kOutPermutation].numel() <= kernels::kMaxWidth,
                    "quip: out_permutation must have at most ", kernels::kMaxWidth,
                    " entries, got ", state[kOutPermutation].numel());
  return layer;
}

rounding::Transforms read_transforms(at::TensorList state, const kernels::Layer& layer) {
  const at::Tensor rows = float_or_undefined(state[kRowScale]);
  const at::Tensor inputs = float_or_undefined(state[kInScale]);
  at::Tensor bias = float_or_undefined(state[kBias]);
  at::Tensor centre_output;
  if (bias.defined() && bias.dim() == 2) {
    centre_output = bias[0];
    bias = bias.size(0) == 2 ? bias[1] : at::Tensor();
  }
  return {.input = read_rotation(layer.input, state[kInFactors], state[kInPermutation]),
          .output = read_rotation(layer.output, state[kOutFactors], state[kOutPermutation]),
          .centre = read_centre(state),
          .in_scale = has_two_vectors(inputs) ? inputs[0] : inputs,
          .row_scale = has_two_vectors(rows) ? rows[0] : rows,
          .row_zero = has_two_vectors(rows) ? rows[1] : at::Tensor(),
          .out_scale = float_or_undefined(state[kOutScale]),
          .centre_output = centre_output,
          .bias = bias,
          .mean_row = has_two_vectors(inputs) ? inputs[1] : at::Tensor()};
}

template <typename T>
const T* KernelView::pointer(at::TensorList state, LayerState::Entry entry, at::ScalarType type) {
  const at::Tensor& tensor = state[entry];
  if (tensor.numel() == 0) return nullptr;
  const void* data = tensor.data_ptr();
  if (tensor.scalar_type() != type || !tensor.is_contiguous() ||
      reinterpret_cast<uintptr_t>(data) % kWidestLoad != 0) {
    copies_[entry] = at::empty(tensor.sizes(), tensor.options().dtype(type)).copy_(tensor.detach());
    data = copies_[entry].data_ptr();
  }
  return static_cast<const T*>(data);
}

KernelView::KernelView(at::TensorList state, at::IntArrayRef header)
    : layer_(check_state(state, header)) {
  using kernels::BFloat16Bits;
  layer_.codes = pointer<uint8_t>(state, kCodes, at::kByte);
  layer_.row_scale = pointer<BFloat16Bits>(state, kRowScale, at::kBFloat16);
  if (has_zero_points(header)) layer_.row_zero = layer_.row_scale + layer_.output.width;
  layer_.in_scale = pointer<BFloat16Bits>(state, kInScale, at::kBFloat16);
  layer_.centre = pointer<BFloat16Bits>(state, kCentre, at::kBFloat16);
  if (layer_.centre != nullptr && has_two_vectors(state[kCentre])) {
    layer_.fine_centre = layer_.centre + layer_.input.features;
  }
  layer_.out_scale = pointer<BFloat16Bits>(state, kOutScale, at::kBFloat16);
  layer_.bias = pointer<float>(state, kBias, at::kFloat);
  if (has_centre_output(header)) {
    layer_.centre_output = layer_.bias;
    layer_.bias = state[kBias].size(0) == 2 ? layer_.bias + layer_.output.features : nullptr;
  }
  layer_.input.factors = pointer<BFloat16Bits>(state, kInFactors, at::kBFloat16);
  layer_.input.permutation = pointer<int32_t>(state, kInPermutation, at::kInt);
  layer_.output.factors = pointer<BFloat16Bits>(state, kOutFactors, at::kBFloat16);
  layer_.output.permutation = pointer<int32_t>(state, kOutPermutation, at::kInt);
  if (!is_banded(header)) return;

  layer_.mean_row = layer_.in_scale + layer_.input.features;
  const uint8_t* codes = layer_.codes;
  int64_t first = 0;
  for (const rounding::PackedRows& rows : read_bands(header, layer_)) {
    kernels::Layer& band = bands_.emplace_back(layer_.output_range(first, first + rows.rows));
    band.coding = rows.coding;
    band.codes = codes;
    codes += kernels::row_tiles(rows.rows) * band.tile_row_bytes();
    first += rows.rows;
  }
}

}  // namespace format
}  // namespace quip
