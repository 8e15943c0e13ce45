// From a token's rotated values to int8, and from a row's integer sum back to a float.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

inline constexpr float kInt8Top = 127;
/// The least peak, 2^-120, whose reciprocal is still finite at 127 times.
inline constexpr uint32_t kLeastPeak = 7 << 23;

/// Eight neighbouring elements of a vector.
struct alignas(kVectorBytes) Eight {
  float values[8];
};

/// The block rounds `count` values to int8, with zeros up to `size`, and adds them to the total.
/// Each eight go to store(column, words), in the order in which their levels are decoded.
template <typename Values, typename Store>
__device__ __forceinline__ void convert_to_int8(const Values& values, int count, int size,
                                                bool looks_up, Summary& summary,
                                                const Store& store) {
  const float gain = divide_roughly(kInt8Top / 4, __uint_as_float(summary.peak) / 4);
  int total = 0;
  const int eights = (count + 7) >> 3;
  for_each_in_block(eights, [&](int i) {
    const Eight eight = values(i);
    // Added to 1.5 * 2^23, a value is rounded to the integer in the low byte.
    const auto pair = [&](int k) {
      const auto level = [&](float value) { return __float_as_uint(value * gain + 0x1.8p23F); };
      return looks_up
                 ? permute_bytes(level(eight.values[k]), level(eight.values[k + 4]), 0x40)
                 : permute_bytes(level(eight.values[2 * k]), level(eight.values[2 * k + 1]), 0x40);
    };
    const uint2 words = {permute_bytes(pair(0), pair(1), 0x5410),
                         permute_bytes(pair(2), pair(3), 0x5410)};
    store(8 * i, words);
    total = dot_bytes(kEachByte, words.x, dot_bytes(kEachByte, words.y, total));
  });
  atomicAdd(&summary.total, total);
  for_each_in_block((size >> 3) - eights, [&](int i) { store(8 * (eights + i), uint2{}); });
}

/// What turns a row's levels · activations into row_scale * (levels - centre) · values.
class RowTerms {
 public:
  RowTerms() = default;
  __device__ RowTerms(const Layer& layer, int row)
      : top_(layer.coding.top),
        scale_(load_bfloat16(layer.row_scale + row)),
        shift_(2 * (layer.coding.mid() - load_bfloat16(layer.row_zero, row, layer.coding.mid()))) {}

  __device__ float apply(int32_t sum, const Summary& summary) const {
    // Doubled, so that mid comes off exactly. A zero point then takes its place. Up to
    // max_columns() the difference fits 32 bits but its terms may not, so they wrap.
    const auto centred = static_cast<int32_t>(2 * static_cast<uint32_t>(sum) -
                                              top_ * static_cast<uint32_t>(summary.total));
    const float doubled = static_cast<float>(centred) + shift_ * static_cast<float>(summary.total);
    return scale_ * (doubled * (0.5F / kInt8Top) * __uint_as_float(summary.peak));
  }

 private:
  uint32_t top_;
  float scale_;
  float shift_;  // twice the distance from the zero point to mid
};

}  // namespace quip::kernels::cuda
