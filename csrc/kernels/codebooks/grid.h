// The uniform grid, where a code is its own level.
//
// Byte b of a row's word, taken from each plane in turn, forms a little-endian integer of 8 codes.
// Code j of it belongs to column 4j + b. Codes past the matrix's edges are zero.
//
//             plane 0           plane 1           plane 2           plane 3
//   bit       7 6 5 4 3 2 1 0   7 6 5 4 3 2 1 0   7 6 5 4 3 2 1 0   7 6 5 4 3 2 1 0
//   2 bits    3 3 2 2 1 1 0 0   7 7 6 6 5 5 4 4
//   3 bits    2 2 1 1 1 0 0 0   5 4 4 4 3 3 3 2   7 7 7 6 6 6 5 5
//   4 bits    1 1 1 1 0 0 0 0   3 3 3 3 2 2 2 2   5 5 5 5 4 4 4 4   7 7 7 7 6 6 6 6
#pragma once

#include <cstdint>

#include "kernels/codebooks/decoder.h"

namespace quip::kernels {

template <int Bits>
struct Decoder<Codebook::kGrid, Bits> {
  static constexpr int kBits = Bits;
  static constexpr int kTop = (1 << Bits) - 1;
  static constexpr int kHistory = 0;
  static constexpr bool kLooksUp = false;

  /// With a `lift`, the levels come multiplied by 2^lift, which can save their shift.
  template <typename Plane, typename Lookup>
  QUIP_HOST_DEVICE QUIP_INLINE static auto levels(const Plane& plane, const Lookup& /*lookup*/,
                                                  int step, int lift = 0) {
    const int index = step * Bits / 8;
    const int shift = step * Bits % 8;
    auto codes = plane(index) >> (shift - lift);
    if (shift + Bits > 8) {
      const uint32_t low = kEachByte * (0xffU >> shift);
      codes = (codes & low) | ((plane(index + 1) << (8 - shift)) & ~low);
    }
    return codes & (kEachByte * (kTop << lift));
  }
};

/// The inverse of that decoder: a row's word of one plane, from the words of its steps.
template <typename Step>
QUIP_HOST_DEVICE uint32_t grid_plane(int bits, int plane, const Step& step) {
  uint32_t word = 0;
  for (int bit = 0; bit < 8; ++bit) {
    const int place = 8 * plane + bit;
    word |= ((step(place / bits) >> (place % bits)) & kEachByte) << bit;
  }
  return word;
}

}  // namespace quip::kernels
