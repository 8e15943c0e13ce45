#include "format/state.h"

#include <ATen/ATen.h>

#include "base/checks.h"
#include "kernels/layout.h"
#include "options/codings.h"

namespace quip {
namespace {

enum HeaderField {
  kVersion,
  kCodebook,
  kBits,
  kInFeatures,
  kOutFeatures,
  kInFactorSizes,
  kOutFactorSizes = kInFactorSizes + kernels::kMaxFactors,
  kHeaderSize = kOutFactorSizes + kernels::kMaxFactors,
};

/// In a header, the grid has this id when its rows have zero points.
constexpr int64_t kGridWithZeroPoints = 1;

}  // namespace

const char* LayerState::codebook() const {
  return name_of(format::read_header(header).coding.codebook);
}
int64_t LayerState::bits() const { return header.at(kBits); }
int64_t LayerState::in_features() const { return header.at(kInFeatures); }
int64_t LayerState::out_features() const { return header.at(kOutFeatures); }

int64_t LayerState::bytes() const {
  size_t total = header.size() * sizeof(int64_t);
  for (const at::Tensor& tensor : tensors) total += tensor.nbytes();
  return static_cast<int64_t>(total);
}

namespace format {
namespace {

using enum LayerState::Entry;

kernels::Rotation read_sizes(const char* side, int64_t features, at::IntArrayRef sizes) {
  TORCH_CHECK_VALUE(features >= 1 && features <= kernels::kMaxWidth, "quip: header's ", side,
                    "_features must be from 1 to ", kernels::kMaxWidth, ", got ", features);
  kernels::Rotation rotation;
  rotation.features = features;
  int64_t product = 1;
  for (int i = 0; i < kernels::kMaxFactors; ++i) {
    if (sizes[i] == 0) continue;
    TORCH_CHECK_VALUE(
        i == rotation.factor_count && sizes[i] > 0 && sizes[i] <= kernels::kMaxFactorSize,
        "quip: header's ", side, " factor sizes must be from 1 to ", kernels::kMaxFactorSize,
        ", then zeros, got ", sizes);
    rotation.factor_sizes[rotation.factor_count++] = static_cast<int>(sizes[i]);
    product *= sizes[i];
  }
  rotation.width = rotation.factor_count == 0 ? features : product;
  TORCH_CHECK_VALUE(rotation.width >= features && rotation.width <= kernels::kMaxWidth,
                    "quip: the product of header's ", side, " factor sizes must be from ", features,
                    " to ", kernels::kMaxWidth, ", got ", sizes);
  return rotation;
}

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

void check_scales_and_zero_points(at::TensorList state, int64_t rows) {
  const at::Tensor& tensor = state[kRowScale];
  TORCH_CHECK_VALUE(tensor.sizes().equals({2, rows}), "quip: row_scale must have shape [2, ", rows,
                    "] under codebook 1, got ", tensor.sizes());
  check_same_device(tensor, "row_scale", state[kCodes], "codes");
  check_real(tensor, "row_scale");
}

bool has_zero_points(at::TensorList state) { return state[kRowScale].dim() == 2; }

at::Tensor float_or_undefined(const at::Tensor& tensor) {
  return tensor.numel() == 0 ? at::Tensor() : tensor.detach().to(at::kFloat);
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

void append_sizes(std::vector<int64_t>& header, const rounding::Rotation& rotation) {
  for (size_t i = 0; i < kernels::kMaxFactors; ++i) {
    header.push_back(i < rotation.factors.size() ? rotation.factors[i].size(0) : 0);
  }
}

}  // namespace

LayerState store(const rounding::QuantizedMatrix& matrix) {
  const rounding::Transforms& transforms = matrix.transforms;
  const auto stored = [&](const at::Tensor& tensor, at::ScalarType type) {
    const at::TensorOptions options = matrix.codes.options().dtype(type);
    return tensor.defined() ? at::empty(tensor.sizes(), options).copy_(tensor.detach())
                            : at::empty({0}, options);
  };
  const bool zero_points = transforms.row_zero.defined();
  const at::Tensor row_scale =
      zero_points ? at::stack({transforms.row_scale, transforms.row_zero}) : transforms.row_scale;
  LayerState state;
  state.tensors = {matrix.codes,
                   stored(row_scale, at::kBFloat16),
                   stored(transforms.in_scale, at::kBFloat16),
                   stored(transforms.centre, at::kBFloat16),
                   stored(transforms.out_scale, at::kBFloat16),
                   stored(transforms.bias, at::kFloat),
                   stored(flat_factors(transforms.input), at::kBFloat16),
                   stored(transforms.input.permutation, at::kInt),
                   stored(flat_factors(transforms.output), at::kBFloat16),
                   stored(transforms.output.permutation, at::kInt)};
  state.header = {kFormatVersion,
                  zero_points ? kGridWithZeroPoints : static_cast<int64_t>(matrix.coding.codebook),
                  matrix.coding.bits, transforms.input.features, transforms.output.features};
  append_sizes(state.header, transforms.input);
  append_sizes(state.header, transforms.output);
  return state;
}

rounding::QuantizedMatrix restore(at::TensorList state, at::IntArrayRef header) {
  const kernels::Layer layer = check_state(state, header);
  return {layer.coding, state[kCodes], read_transforms(state, layer)};
}

kernels::Layer read_header(at::IntArrayRef header) {
  TORCH_CHECK_VALUE(header.empty() || header[kVersion] == kFormatVersion,
                    "quip: this library reads format version ", kFormatVersion,
                    ", but the layer has version ", header[kVersion],
                    "; a later version needs a newer quip");
  TORCH_CHECK_VALUE(header.size() == kHeaderSize, "quip: header must have ", int{kHeaderSize},
                    " integers, got ", header.size());
  const int64_t id = header[kCodebook];
  const Codebook codebook = id == kGridWithZeroPoints ? Codebook::kGrid : static_cast<Codebook>(id);
  TORCH_CHECK_VALUE(id == kGridWithZeroPoints || is_codebook(id),
                    "quip: header's codebook must be one that this library knows, got ", id,
                    "; a later codebook needs a newer quip");
  kernels::Layer layer;
  layer.coding = find_coding(codebook, header[kBits], "header's bits");
  layer.input =
      read_sizes("in", header[kInFeatures], header.slice(kInFactorSizes, kernels::kMaxFactors));
  layer.output =
      read_sizes("out", header[kOutFeatures], header.slice(kOutFactorSizes, kernels::kMaxFactors));
  const int64_t most_columns = kernels::max_columns(layer.coding);
  TORCH_CHECK_VALUE(layer.input.width <= most_columns,
                    "quip: header's input width must be at most ", most_columns,
                    " for this codebook at ", layer.coding.bits, " bits, got ", layer.input.width);
  return layer;
}

kernels::Layer check_state(at::TensorList state, at::IntArrayRef header) {
  const kernels::Layer layer = read_header(header);
  TORCH_CHECK_VALUE(state.size() == kEntryCount, "quip: state must have ", int{kEntryCount},
                    " tensors, got ", state.size());
  for (size_t entry = 0; entry < kEntryCount; ++entry) {
    TORCH_CHECK_VALUE(state[entry].defined(), "quip: ", LayerState::kNames[entry],
                      " must be a tensor, got an undefined one");
  }

  const at::Tensor& codes = state[kCodes];
  const std::array<int64_t, 4> tiles = {kernels::row_tiles(layer.output.width),
                                        kernels::column_tiles(layer.input.width), layer.coding.bits,
                                        kernels::kPlaneBytes};
  TORCH_CHECK_TYPE(codes.scalar_type() == at::kByte, "quip: codes must be uint8, got ",
                   codes.scalar_type());
  TORCH_CHECK_VALUE(codes.sizes().equals(tiles), "quip: codes must have shape ",
                    at::IntArrayRef(tiles), ", got ", codes.sizes());

  if (header[kCodebook] == kGridWithZeroPoints) {
    check_scales_and_zero_points(state, layer.output.width);
  } else {
    check_vector(state, kRowScale, layer.output.width, Presence::kRequired);
  }
  check_vector(state, kInScale, layer.input.features, Presence::kRequired);
  check_vector(state, kCentre, layer.input.features, Presence::kOptional);
  check_vector(state, kOutScale, layer.output.features, Presence::kOptional);
  check_vector(state, kBias, layer.output.features, Presence::kOptional);
  check_vector(state, kInFactors, factor_elements(layer.input), Presence::kRequired);
  check_vector(state, kInPermutation, layer.input.features, Presence::kOptional);
  check_vector(state, kOutFactors, factor_elements(layer.output), Presence::kRequired);
  check_vector(state, kOutPermutation, layer.output.features, Presence::kOptional);
  return layer;
}

rounding::Transforms read_transforms(at::TensorList state, const kernels::Layer& layer) {
  const at::Tensor rows = float_or_undefined(state[kRowScale]);
  return {.input = read_rotation(layer.input, state[kInFactors], state[kInPermutation]),
          .output = read_rotation(layer.output, state[kOutFactors], state[kOutPermutation]),
          .centre = float_or_undefined(state[kCentre]),
          .in_scale = float_or_undefined(state[kInScale]),
          .row_scale = has_zero_points(state) ? rows[0] : rows,
          .row_zero = has_zero_points(state) ? rows[1] : at::Tensor(),
          .out_scale = float_or_undefined(state[kOutScale]),
          .bias = float_or_undefined(state[kBias])};
}

template <typename T>
const T* KernelView::pointer(at::TensorList state, LayerState::Entry entry, at::ScalarType type) {
  constexpr uintptr_t kWidestLoad = 16;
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
  if (has_zero_points(state)) layer_.row_zero = layer_.row_scale + layer_.output.width;
  layer_.in_scale = pointer<BFloat16Bits>(state, kInScale, at::kBFloat16);
  layer_.centre = pointer<BFloat16Bits>(state, kCentre, at::kBFloat16);
  layer_.out_scale = pointer<BFloat16Bits>(state, kOutScale, at::kBFloat16);
  layer_.bias = pointer<float>(state, kBias, at::kFloat);
  layer_.input.factors = pointer<BFloat16Bits>(state, kInFactors, at::kBFloat16);
  layer_.input.permutation = pointer<int32_t>(state, kInPermutation, at::kInt);
  layer_.output.factors = pointer<BFloat16Bits>(state, kOutFactors, at::kBFloat16);
  layer_.output.permutation = pointer<int32_t>(state, kOutPermutation, at::kInt);
}

}  // namespace format
}  // namespace quip
