// Levels that are too large for a dot instruction are multiplied in two digits of four bits.
#pragma once

#include "kernels/layout.h"

namespace quip::kernels::cpu {

inline constexpr int kDigitBits = 4;
inline constexpr int kDigitTop = (1 << kDigitBits) - 1;

/// The largest operand that levels up to `top` give the dot instruction.
template <typename Isa>
constexpr int operand_top(int top) {
  return top > Isa::kLargestLevel ? kDigitTop : top;
}

template <typename Isa, typename Decoder>
inline constexpr int kDigits = Decoder::kTop > Isa::kLargestLevel ? 2 : 1;

/// The low (0) or high (1) digit of each level. A level that fits is its own low digit.
template <typename Isa, typename Decoder, int Digit>
QUIP_INLINE inline typename Isa::Words digit_of(typename Isa::Words levels) {
  if constexpr (kDigits<Isa, Decoder> == 1) return levels;
  return (levels >> (kDigitBits * Digit)) & (kDigitTop * kEachByte);
}

}  // namespace quip::kernels::cpu
