// What a quantized layer stores. docs/format.md describes each entry.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/band.h>

#include <array>
#include <cstdint>
#include <vector>

namespace quip {

/// Of an ordinary layer, and of one that is stored as bands of rows about a mean row.
inline constexpr int64_t kFormatVersion = 1;
inline constexpr int64_t kBandedFormatVersion = 2;

/// The `state` and `header` arguments of the operators. The layer computes
/// y = out_scale * Uᵀ(row_scale * (levels - mid) · V(in_scale * (x - centre))) + out_bias.
struct LayerState {
  enum Entry {
    kCodes,
    kRowScale,
    kInScale,
    kCentre,
    kOutScale,
    kBias,
    kInFactors,
    kInPermutation,
    kOutFactors,
    kOutPermutation,
    kEntryCount,
  };
  static constexpr std::array<const char*, kEntryCount> kNames = {
      "codes",    "row_scale",  "in_scale",       "centre",      "out_scale",
      "out_bias", "in_factors", "in_permutation", "out_factors", "out_permutation"};

  /// One tensor an entry. An entry that the layer does without is empty.
  std::vector<at::Tensor> tensors;
  /// Format version, codebook, bits, in_features, out_features, then four input and four output
  /// factor sizes, filled up with zeros. Version 2 adds each band's rows, codebook and bits.
  std::vector<int64_t> header;

  /// "trellis" or "grid", and the width. With several bands, they are those of the narrowest.
  const char* codebook() const;
  int64_t bits() const;
  std::vector<Band> bands() const;
  int64_t in_features() const;
  int64_t out_features() const;
  /// The size of everything stored.
  int64_t bytes() const;
};

}  // namespace quip
