// How long a 16-bit sum of products lasts before it must be widened.
#pragma once

#include <cstdint>
#include <type_traits>

#include "kernels/cpu/generic/vector.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

/// Whether the instruction set adds products in 16 bits. Such sums gain two products per step, and
/// must be widened before they overflow.
template <typename Isa>
inline constexpr bool kNarrow = std::is_same_v<typename Isa::Partial, typename Isa::Pairs>;

/// The steps that a 16-bit sum lasts, whatever the activations.
template <typename Isa>
constexpr int safe_steps(int top) {
  return INT16_MAX / (2 * top * 127);
}

/// The same for one token, as a power of two. Levels lie from 0 to `top`, so a sum lies between
/// `top` times the total of its negative activations and `top` times that of its positive ones.
/// Rotated activations are far smaller than 127 and of both signs, which makes this about four
/// times the worst case.
template <typename Isa>
int safe_steps_of(const int8_t* activations, int64_t width, int top) {
  using Words = typename Isa::Words;
  using SignedBytes = Vector<int8_t, sizeof(Words)>;
  using Bytes = Vector<uint8_t, sizeof(Words)>;
  constexpr int kMostSteps = 256;
  // A word holds two totals. Adding this sets the top bit of one that is too large.
  const uint32_t headroom = (INT16_MAX - INT16_MAX / top) * 0x10001U;
  const int64_t steps = (width + kTileColumns - 1) / kTileColumns * kTileSteps;

  int safe = kMostSteps;
  for (int64_t first = 0; first < steps; first += kMostSteps) {
    int64_t count = steps - first < kMostSteps ? steps - first : kMostSteps;
    uint32_t totals[2][kMostSteps + 1];  // of the positive and the negative, for each run of steps
    for_each_vector<Isa>(count, [&](int64_t i, int64_t present) QUIP_INLINE {
      const auto x = load<Isa, int8_t, sizeof(Words)>(activations + 4 * (first + i), 4 * present);
      const SignedBytes positive = x > 0 ? x : SignedBytes{};
      store<Isa>(totals[0] + i,
                 Isa::dot(typename Isa::Pairs{}, Words(positive), Words{} + kEachByte));
      store<Isa>(totals[1] + i, Isa::dot(typename Isa::Pairs{}, Words(Bytes(positive) - Bytes(x)),
                                         Words{} + kEachByte));
    });
    for (int run = 1; run < safe && count > 1; run *= 2, count = (count + 1) / 2) {
      uint32_t raised = 0;
      for (auto& sums : totals) {
        sums[count] = 0;
        for (int64_t i = 0; i < (count + 1) / 2; ++i) {
          sums[i] = sums[2 * i] + sums[2 * i + 1];
          raised |= sums[i] + headroom;
        }
      }
      if ((raised & 0x80008000U) != 0) safe = run;
    }
  }
  // The activations of a token that is not finite may be -128. Its sums do not matter.
  return safe < 2 ? 2 : safe;
}

}  // namespace quip::kernels::cpu
