// The integers that describe a stored layer. docs/format.md lists them.
#pragma once

#include <quip/layer_state.h>

#include <vector>

#include "kernels/layer.h"
#include "rounding/quantized_matrix.h"

namespace quip::format {

/// A layer takes the first of these that can hold it. The last may have bands too.
enum Version : int64_t { kPlainVersion = 1, kBandedVersion, kCentreOutputVersion };
static_assert(kCentreOutputVersion == kFormatVersion);

/// The integers of a header without bands.
inline constexpr size_t kHeaderSize = 13;
/// Every band but the last has a multiple of this many rows.
inline constexpr int64_t kBandStep = 64;

/// Checks a header, and gives the sizes in it. The pointers are null.
kernels::Layer read_header(at::IntArrayRef header);

inline bool is_banded(at::IntArrayRef header) {
  return header.size() > kHeaderSize ? header.front() != kPlainVersion
                                     : !header.empty() && header.front() == kBandedVersion;
}

// These take a header that read_header has passed.

inline bool has_centre_output(at::IntArrayRef header) {
  return header.front() == kCentreOutputVersion;
}
bool has_zero_points(at::IntArrayRef header);
/// The bands' codings and rows, without their codes. `layer` is read_header's result.
std::vector<rounding::PackedRows> read_bands(at::IntArrayRef header, const kernels::Layer& layer);

std::vector<int64_t> write_header(const rounding::QuantizedMatrix& matrix);

}  // namespace quip::format
