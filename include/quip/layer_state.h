// What a quantized layer stores. docs/format.md describes each entry.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/band.h>

#include <array>
#include <cstdint>
#include <vector>

namespace quip {

/// The latest version of the stored form. Every earlier one is read too.
inline constexpr int64_t kFormatVersion = 4;

/// The `state` and `header` arguments of the operators. docs/format.md says what the layer
/// computes.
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
  /// factor sizes, filled up with zeros. Any bands follow, each as its rows, codebook and bits.
  /// A stack's goes on with its experts' version, and then each run of experts that have one
  /// coding.
  std::vector<int64_t> header;

  /// "trellis" or "grid", and the width. With several bands, they are those of the narrowest.
  const char* codebook() const;
  int64_t bits() const;
  std::vector<Band> bands() const;
  int64_t in_features() const;
  /// Those of one expert, for a stack. Its bands count the rows of all.
  int64_t out_features() const;
  /// How many layers a stack holds, or 0 if this is a single one.
  int64_t experts() const;
  /// The size of everything stored.
  int64_t bytes() const;
};

}  // namespace quip
