#include "format/header.h"

#include <algorithm>
#include <utility>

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
/// A stack's has its experts' version here, and then the same fields for each run of experts.
constexpr size_t kExpertVersion = kHeaderSize;
constexpr size_t kFirstRun = kExpertVersion + 1;

/// In a header, the grid has this id when its rows have zero points.
constexpr int64_t kGridWithZeroPoints = 1;

}  // namespace

const char* LayerState::codebook() const {
  return name_of(
      (format::is_stack(header) ? format::StackHeader(header).layer() : format::read_header(header))
          .coding.codebook);
}
int64_t LayerState::bits() const { return header.at(kBits); }
int64_t LayerState::in_features() const { return header.at(kInFeatures); }
int64_t LayerState::out_features() const { return header.at(kOutFeatures); }

int64_t LayerState::experts() const {
  return format::is_stack(header) ? format::StackHeader(header).count() : 0;
}

std::vector<Band> LayerState::bands() const {
  std::vector<Band> result;
  if (format::is_stack(header)) {
    const format::StackHeader stack(header);
    for (const kernels::ExpertCodes& expert : stack.codes()) {
      if (result.empty() || result.back().bits != expert.bits) result.push_back({0, expert.bits});
      result.back().rows += out_features();
    }
    return result;
  }
  if (!format::is_banded(header)) return {{out_features(), bits()}};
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
  TORCH_CHECK_VALUE(!is_stack(header),
                    "quip: header must be that of a single layer, got a stack's; run it with "
                    "gather_linear");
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

StackHeader::StackHeader(at::IntArrayRef header) {
  // Another version may have other fields.
  if (!is_stack(header)) read_header(header);
  TORCH_CHECK_VALUE(is_stack(header), "quip: header must be that of a stack, got a single layer's");
  TORCH_CHECK_VALUE(header.size() > kFirstRun && (header.size() - kFirstRun) % kBandSize == 0,
                    "quip: a stack's header must have ", kFirstRun, " integers, and ",
                    int{kBandSize}, " more for each run of experts, got ", header.size());
  single_ = header.slice(0, kHeaderSize).vec();
  single_[kVersion] = header[kExpertVersion];
  TORCH_CHECK_VALUE(single_[kVersion] == kPlainVersion || single_[kVersion] == kCentreOutputVersion,
                    "quip: a stack's experts must have version 1 or 3, got ", single_[kVersion]);
  layer_ = read_header(single_);
  int planes = 0;
  for (size_t first = kFirstRun; first < header.size(); first += kBandSize) {
    const at::IntArrayRef run = header.slice(first, kBandSize);
    TORCH_CHECK_VALUE(run[kBandRows] > 0 && run[kBandRows] <= kernels::kMaxExperts - count(),
                      "quip: a stack must have 1 to ", kernels::kMaxExperts, " experts, got ",
                      run[kBandRows], " after ", count());
    const Coding& coding = read_coding(run[kBandCodebook], run[kBandBits]);
    check_columns(coding, layer_.input.width);
    TORCH_CHECK_VALUE(
        coding.bits >= layer_.coding.bits &&
            (coding.codebook == Codebook::kGrid || !has_zero_points(header)),
        "quip: header's codebook and bits must be those of its narrowest expert, got ",
        header.slice(kCodebook, 2), " beside ", run.slice(kBandCodebook));
    for (int64_t expert = 0; expert < run[kBandRows]; ++expert, planes += coding.bits) {
      codes_.push_back({static_cast<uint16_t>(planes), static_cast<uint8_t>(coding.codebook),
                        static_cast<uint8_t>(coding.bits)});
    }
  }
}

std::vector<int64_t> StackHeader::write(const std::vector<at::IntArrayRef>& experts) {
  const at::IntArrayRef narrowest =
      std::ranges::min(experts, {}, [](at::IntArrayRef header) { return header.at(kBits); });
  std::vector<int64_t> header = narrowest.vec();
  header.push_back(std::exchange(header[kVersion], kStackVersion));
  const Coding* previous = nullptr;
  for (const at::IntArrayRef expert : experts) {
    const Coding read = read_header(expert).coding;
    TORCH_CHECK_VALUE(!is_banded(expert) && expert[kVersion] == narrowest[kVersion] &&
                          expert.slice(kInFeatures) == narrowest.slice(kInFeatures) &&
                          has_zero_points(expert) == has_zero_points(narrowest),
                      "quip: a stack's layers must have one shape and recipe, and no bands, got "
                      "the headers ",
                      narrowest, " and ", expert);
    const Coding* coding = &find_coding(read.codebook, read.bits);
    if (coding != std::exchange(previous, coding))
      header.insert(header.end(), {0, static_cast<int64_t>(coding->codebook), coding->bits});
    ++header[header.size() - kBandSize];
  }
  return header;
}

int64_t StackHeader::code_offset(int64_t index) const {
  const int planes = index < count() ? codes_[index].planes_before
                                     : codes_.back().planes_before + codes_.back().bits;
  return kernels::packed_bytes(layer_.output.width, layer_.input.width, planes);
}

std::vector<int64_t> StackHeader::of_expert(int64_t index) const {
  TORCH_CHECK_INDEX(index >= 0 && index < count(), "quip: index must be from 0 to ", count() - 1,
                    ", got ", index);
  std::vector<int64_t> header = single_;
  if (!has_zero_points(header)) header[kCodebook] = codes_[index].codebook;
  header[kBits] = codes_[index].bits;
  return header;
}

void check_header(at::IntArrayRef header) {
  is_stack(header) ? StackHeader(header).layer() : read_header(header);
}

}  // namespace format
}  // namespace quip
