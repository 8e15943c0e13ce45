// Packed codes as the operands of dot instructions. A "step" is the four columns of one such
// instruction, and a "slice" the rows of one vector.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#include "kernels/cpu/generic/vector.h"
#include "kernels/layer.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

/// Whether the instruction set adds products in 16 bits. Such sums gain two products per step, and
/// must be widened before they overflow.
template <typename Isa>
inline constexpr bool kNarrow = std::is_same_v<typename Isa::Partial, typename Isa::Pairs>;

template <typename Isa, typename Decoder>
struct Codes {
  using Words = typename Isa::Words;

  static constexpr int kTileBytes = Decoder::kBits * kPlaneBytes;

  /// The steps that a 16-bit sum lasts, whatever the activations.
  static constexpr int kSafeSteps = INT16_MAX / (2 * Decoder::kTop * 127);
  static_assert(kSafeSteps >= kTileSteps);

  /// The planes of one slice of a tile, as Decoder::levels takes them.
  QUIP_INLINE static auto planes(const uint8_t* slice) {
    return [=](int index) QUIP_INLINE {
      return Words(load<Isa, uint8_t, sizeof(Words)>(slice + index * kPlaneBytes));
    };
  }
};

/// The activations of one step, in every lane.
template <typename Isa>
QUIP_INLINE inline typename Isa::Words broadcast_step(const int8_t* activations) {
  uint32_t four = 0;
  std::memcpy(&four, activations, sizeof(four));
  return typename Isa::Words{} + four;
}

}  // namespace quip::kernels::cpu
