#include "format/header.h"

#include <algorithm>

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
};
using format::kHeaderSize;
static_assert(kHeaderSize == kOutFactorSizes + kernels::kMaxFactors);

/// A banded layer's header goes on with these for each band.
enum BandField { kBandRows, kBandCodebook, kBandBits, kBandSize };
constexpr size_t kMostBands = 64;

/// In a header, the grid has this id when its rows have zero points.
constexpr int64_t kGridWithZeroPoints = 1;

}  // namespace

const char* LayerState::codebook() const {
  return name_of(format::read_header(header).coding.codebook);
}
int64_t LayerState::bits() const { return header.at(kBits); }
int64_t LayerState::in_features() const { return header.at(kInFeatures); }
int64_t LayerState::out_features() const { return header.at(kOutFeatures); }

std::vector<Band> LayerState::bands() const {
  if (!format::is_banded(header)) return {{out_features(), bits()}};
  std::vector<Band> result;
  for (const rounding::PackedRows& band : format::read_bands(header, format::read_header(header))) {
    result.push_back({band.rows, band.coding.bits});
  }
  return result;
}

namespace format {
namespace {

const Coding& read_coding(int64_t id, int64_t bits) {
  TORCH_CHECK_VALUE(is_codebook(id),
                    "quip: header's codebook must be one that this library knows, got ", id,
                    "; a later codebook needs a newer quip");
  return find_coding(static_cast<Codebook>(id), bits, "header's bits");
}

const Coding& narrowest(const std::vector<rounding::PackedRows>& bands) {
  return std::ranges::min_element(bands, {}, [](const auto& band) { return band.coding.bits; })
      ->coding;
}

void check_length(at::IntArrayRef header) {
  if (!is_banded(header)) {
    TORCH_CHECK_VALUE(header.size() == kHeaderSize, "quip: header must have ", kHeaderSize,
                      " integers, got ", header.size());
    return;
  }
  TORCH_CHECK_VALUE(header.size() > kHeaderSize && (header.size() - kHeaderSize) % kBandSize == 0 &&
                        header.size() <= kHeaderSize + kMostBands * kBandSize,
                    "quip: a header with bands must have ", kHeaderSize, " integers, and ",
                    int{kBandSize}, " more for each of 1 to ", kMostBands, " bands, got ",
                    header.size());
}

void check_columns(const Coding& coding, int64_t width) {
  TORCH_CHECK_VALUE(width <= kernels::max_columns(coding),
                    "quip: header's input width must be at most ", kernels::max_columns(coding),
                    " for this codebook at ", coding.bits, " bits, got ", width);
}

void check_bands(at::IntArrayRef header, const kernels::Layer& layer) {
  TORCH_CHECK_VALUE(layer.output.factor_count == 0,
                    "quip: a header with bands must have no output factors, got ",
                    layer.output.factor_count);
  const std::vector<rounding::PackedRows> bands = read_bands(header, layer);
  int64_t left = layer.output.features;
  for (const rounding::PackedRows& band : bands) {
    const bool fits =
        &band == &bands.back() ? band.rows == left : band.rows < left && band.rows % kBandStep == 0;
    TORCH_CHECK_VALUE(band.rows > 0 && fits, "quip: header's bands must divide the ",
                      layer.output.features, " rows at multiples of ", kBandStep, ", got ",
                      header.slice(kHeaderSize));
    left -= band.rows;
    check_columns(band.coding, layer.input.width);
  }
  const Coding& coding = narrowest(bands);
  TORCH_CHECK_VALUE(
      header[kCodebook] == static_cast<int64_t>(coding.codebook) && header[kBits] == coding.bits,
      "quip: header's codebook and bits must be those of its narrowest band, got ", header);
}

kernels::Rotation read_sizes(const char* side, int64_t features, int64_t most,
                             at::IntArrayRef sizes) {
  TORCH_CHECK_VALUE(features >= 1 && features <= most, "quip: header's ", side,
                    "_features must be from 1 to ", most, ", got ", features);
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
  TORCH_CHECK_VALUE(rotation.width >= features && rotation.width <= most,
                    "quip: the product of header's ", side, " factor sizes must be from ", features,
                    " to ", most, ", got ", sizes);
  return rotation;
}

void append_sizes(std::vector<int64_t>& header, const rounding::Rotation& rotation) {
  for (size_t i = 0; i < kernels::kMaxFactors; ++i) {
    header.push_back(i < rotation.factors.size() ? rotation.factors[i].size(0) : 0);
  }
}

}  // namespace

kernels::Layer read_header(at::IntArrayRef header) {
  TORCH_CHECK_VALUE(header.empty() || (header[kVersion] >= 1 && header[kVersion] <= kFormatVersion),
                    "quip: this library reads format versions 1 to ", kFormatVersion,
                    ", but the layer has version ", header[kVersion],
                    "; a later version needs a newer quip");
  check_length(header);
  kernels::Layer layer;
  layer.coding = read_coding(
      has_zero_points(header) ? static_cast<int64_t>(Codebook::kGrid) : header[kCodebook],
      header[kBits]);
  layer.input = read_sizes("in", header[kInFeatures], kernels::kMaxWidth,
                           header.slice(kInFactorSizes, kernels::kMaxFactors));
  layer.output = read_sizes("out", header[kOutFeatures],
                            header[kOutFactorSizes] == 0 ? kernels::kMaxRows : kernels::kMaxWidth,
                            header.slice(kOutFactorSizes, kernels::kMaxFactors));
  check_columns(layer.coding, layer.input.width);
  if (is_banded(header)) check_bands(header, layer);
  return layer;
}

bool has_zero_points(at::IntArrayRef header) { return header[kCodebook] == kGridWithZeroPoints; }

std::vector<rounding::PackedRows> read_bands(at::IntArrayRef header, const kernels::Layer& layer) {
  if (!is_banded(header)) return {{layer.coding, layer.output.width}};
  std::vector<rounding::PackedRows> bands;
  for (size_t first = kHeaderSize; first < header.size(); first += kBandSize) {
    const at::IntArrayRef band = header.slice(first, kBandSize);
    bands.push_back({read_coding(band[kBandCodebook], band[kBandBits]), band[kBandRows]});
  }
  return bands;
}

std::vector<int64_t> write_header(const rounding::QuantizedMatrix& matrix) {
  const rounding::Transforms& transforms = matrix.transforms;
  const bool banded = transforms.mean_row.defined();
  const Version version = banded ? kBandedVersion : kPlainVersion;
  const Coding& coding = narrowest(matrix.bands);
  std::vector<int64_t> header = {
      transforms.centre_output.defined() ? kCentreOutputVersion : version,
      transforms.row_zero.defined() ? kGridWithZeroPoints : static_cast<int64_t>(coding.codebook),
      coding.bits, transforms.input.features, transforms.output.features};
  append_sizes(header, transforms.input);
  append_sizes(header, transforms.output);
  if (!banded) return header;
  for (const rounding::PackedRows& band : matrix.bands) {
    header.insert(header.end(),
                  {band.rows, static_cast<int64_t>(band.coding.codebook), band.coding.bits});
  }
  return header;
}

}  // namespace format
}  // namespace quip
