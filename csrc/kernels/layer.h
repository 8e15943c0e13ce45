// What a kernel sees of a quantized layer and its arguments: pointers and sizes. The caller has
// checked every size. The values behind the pointers may be anything.
#pragma once

#include <cstdint>

#include "kernels/codings.h"
#include "kernels/layout.h"

namespace quip::kernels {

inline constexpr int kMaxFactors = 4;
inline constexpr int kMaxFactorSize = 256;
/// Of a vector that is rotated or permuted, as every input may be.
inline constexpr int64_t kMaxWidth = int64_t{1} << 20;
/// Of other outputs, such as the rows of a table.
inline constexpr int64_t kMaxRows = int64_t{1} << 30;

/// The upper half of a float32.
using BFloat16Bits = uint16_t;

/// R x = (F1 ⊗ ... ⊗ Fk) pad(x[permutation]), where pad appends zeros up to `width`.
struct Rotation {
  int64_t features = 0;
  /// The product of the factor sizes, at least `features`. Without factors it is `features`.
  int64_t width = 0;
  int factor_count = 0;
  int factor_sizes[kMaxFactors] = {};
  /// The square factors, row-major, one after another.
  const BFloat16Bits* factors = nullptr;
  /// [features], or null. An entry out of range reads as zero and writes nothing.
  const int32_t* permutation = nullptr;

  QUIP_HOST_DEVICE int64_t factor_entries() const {
    int64_t entries = 0;
    for (int k = 0; k < factor_count; ++k) entries += factor_sizes[k] * factor_sizes[k];
    return entries;
  }
};

/// A token x is a share of the centre, and a rest:
///   share = sum(in_scale² * centre * x), or 1 without a centre_output;  rest = x - share * centre
///   y = out_scale * (Uᵀ(row_scale * (levels - mid) · V(in_scale * rest))
///                    + mean_row · rest + share * centre_output) + bias
struct Layer {
  Coding coding;
  const uint8_t* codes = nullptr;             // [output.width, input.width], packed as in layout.h
  Rotation input;                             // V
  Rotation output;                            // U
  const BFloat16Bits* centre = nullptr;       // [input.features], or null
  const BFloat16Bits* in_scale = nullptr;     // [input.features]
  const BFloat16Bits* row_scale = nullptr;    // [output.width]
  const BFloat16Bits* row_zero = nullptr;     // [output.width] in place of mid, or null
  const BFloat16Bits* out_scale = nullptr;    // [output.features], or null
  const float* bias = nullptr;                // [output.features], or null
  const BFloat16Bits* fine_centre = nullptr;  // [input.features] to add to centre, or null
  const BFloat16Bits* mean_row = nullptr;     // [input.features], or null
  const float* centre_output = nullptr;       // [output.features] with a centre, or null

  QUIP_HOST_DEVICE bool mixes_outputs() const {
    return output.factor_count > 0 || output.permutation != nullptr;
  }

  /// The size of the codes of kTileRows rows.
  QUIP_HOST_DEVICE int64_t tile_row_bytes() const {
    return packed_bytes(kTileRows, input.width, coding.bits);
  }

  /// The layer that gives outputs first .. last - 1, if they are not mixed. Its codes stay.
  Layer output_range(int64_t first, int64_t last) const {
    Layer range = *this;
    range.output.features = range.output.width = last - first;
    range.row_scale += first;
    if (row_zero) range.row_zero += first;
    if (out_scale) range.out_scale += first;
    if (bias) range.bias += first;
    if (centre_output) range.centre_output += first;
    return range;
  }
};

enum class Scalar { kFloat32, kFloat64, kFloat16, kBFloat16 };

/// Contiguous inputs and outputs of one type, aligned to their element. CUDA's inputs need 16
/// bytes.
struct Tokens {
  int64_t count = 0;
  Scalar scalar = Scalar::kFloat32;
  const void* input = nullptr;  // [count, input.features]
  void* output = nullptr;       // [count, output.features]

  QUIP_HOST_DEVICE int64_t element_bytes() const {
    return scalar == Scalar::kFloat64 ? 8 : scalar == Scalar::kFloat32 ? 4 : 2;
  }
  QUIP_HOST_DEVICE const void* input_at(int64_t element) const {
    return static_cast<const uint8_t*>(input) + element * element_bytes();
  }
  void* output_at(int64_t element) const {
    return static_cast<uint8_t*>(output) + element * element_bytes();
  }
};

/// Consecutive columns of the rounding loop. Matrices are transposed, so a column is contiguous.
/// For k = 0, 1, ...: target[k] = Q(target[k] + sum over j < k of feedback[k][j] * error[j]), then
/// error[k] -= target[k]. Q rounds to the nearest integer, ties to even, and clamps to 0 .. top.
template <typename T>
struct ColumnBlock {
  int64_t columns = 0;
  int64_t rows = 0;
  T top = 0;
  T* target = nullptr;          // [columns, rows]: weights plus earlier feedback in, codes out
  T* error = nullptr;           // [columns, rows]: weights in, weights minus codes out
  const T* feedback = nullptr;  // [columns, feedback_stride]
  int64_t feedback_stride = 0;
};

}  // namespace quip::kernels
