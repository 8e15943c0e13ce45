// The integers that describe a stored layer. docs/format.md lists them.
#pragma once

#include <quip/layer_state.h>

#include <vector>

#include "kernels/stack.h"
#include "rounding/quantized_matrix.h"

namespace quip::format {

/// A layer takes the first of these that can hold it. The third may have bands too.
enum Version : int64_t { kPlainVersion = 1, kBandedVersion, kCentreOutputVersion, kStackVersion };
static_assert(kStackVersion == kFormatVersion);

/// The integers of a header without bands.
inline constexpr size_t kHeaderSize = 13;
/// Every band but the last has a multiple of this many rows.
inline constexpr int64_t kBandStep = 64;

/// Checks the header of a single layer, and gives the sizes in it. The pointers are null.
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

inline bool is_stack(at::IntArrayRef header) {
  return !header.empty() && header.front() == kStackVersion;
}

/// A stack's header, checked.
class StackHeader {
 public:
  explicit StackHeader(at::IntArrayRef header);
  /// The header for experts that have these, which must differ only in their codings.
  static std::vector<int64_t> write(const std::vector<at::IntArrayRef>& experts);

  int64_t count() const { return std::ssize(codes_); }
  /// The sizes of each expert.
  const kernels::Layer& layer() const { return layer_; }
  std::span<const kernels::ExpertCodes> codes() const { return codes_; }
  /// Where an expert's codes begin. `index` may be the count.
  int64_t code_offset(int64_t index) const;
  /// The header that an expert has as a single layer.
  std::vector<int64_t> of_expert(int64_t index) const;

 private:
  /// That of the narrowest expert.
  std::vector<int64_t> single_;
  kernels::Layer layer_;
  std::vector<kernels::ExpertCodes> codes_;
};

/// Checks the header of a layer or of a stack.
void check_header(at::IntArrayRef header);

}  // namespace quip::format
