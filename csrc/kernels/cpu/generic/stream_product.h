// The product for a few tokens, which is bound by memory: codes stream by and are unpacked in
// registers.
#pragma once

#include <cstdint>
#include <type_traits>

#include "kernels/cpu/generic/codes.h"
#include "kernels/cpu/generic/digits.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/cpu/stages.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

/// The most tokens whose sums for a tile fit into half of the registers.
template <typename Isa>
inline constexpr int kFittingTokens = Isa::kRegisters / 2 * Isa::kLanes / kTileRows;

/// Runs blocks of `Block` tokens, whose sums stay in registers.
template <typename Isa, typename Decoder,
          int Block = (kFittingTokens<Isa> < 8 ? kFittingTokens<Isa> : 8)>
class StreamProduct {
 public:
  /// Runs the tokens from `token` on, in blocks of this size and then in smaller ones.
  static void run(const Product& product, int64_t token = 0) {
    // Each stream walks through a stretch of memory of its own. Streams that run out of tiles
    // repeat the last one.
    const int64_t length = (product.row_tiles + kStreams - 1) / kStreams;
    for (; token + Block <= product.tokens; token += Block) {
      for (int64_t i = 0; i < length; ++i) {
        int64_t tiles[kStreams];
        for (int s = 0; s < kStreams; ++s) {
          const int64_t tile = s * length + i;
          tiles[s] = tile < product.row_tiles ? tile : product.row_tiles - 1;
        }
        multiply_rows(product, tiles, token);
      }
    }
    if constexpr (Block > 1) StreamProduct<Isa, Decoder, Block / 2>::run(product, token);
  }

 private:
  using Words = typename Isa::Words;
  using Partial = typename Isa::Partial;
  using Cursor = TileCursor<Isa, Decoder>;

  static constexpr int kTileSlices = kTileRows / Isa::kLanes;

  // The sums take half of the registers. One token counts as two, for its lifted sums.
  static constexpr int kFit = Isa::kRegisters / 2 / (kTileSlices * (Block < 2 ? 2 : Block));
  static constexpr int kStreams = kFit < kGroupTiles ? kFit : kGroupTiles;

  // The hardware's own prefetcher starts afresh on every page.
  static constexpr int kPrefetchBytes = 2048;

  // For one token, unpacking is half of the work. Odd 2-bit codes then skip their shift: they stay
  // "lifted" by two bits, in sums of their own that are shifted instead.
  static constexpr bool kLift = Decoder::kTop == 3 && Block == 1;

  // 16-bit sums are widened within a tile, or else after so many whole tiles.
  static constexpr int kSafeSteps =
      kNarrow<Isa> ? safe_steps<Isa>(operand_top<Isa>(Decoder::kTop)) : kTileSteps;
  static constexpr int kSafeTiles = kSafeSteps / kTileSteps;
  // Two digits take turns in the same sums, so those are emptied in every tile too.
  static constexpr bool kWidensInTile =
      (kNarrow<Isa> && kSafeTiles <= 1) || kDigits<Isa, Decoder> > 1;

  // One stream's sums.
  struct Sums {
    Partial partials[kTileSlices][Block];
    Partial lifted[kTileSlices];
    Words totals[kTileSlices][Block];

    QUIP_INLINE void lower() {
      using Signed = std::conditional_t<kNarrow<Isa>, typename Isa::SignedPairs, Partial>;
      QUIP_UNROLL
      for (int r = 0; r < kTileSlices; ++r) {
        partials[r][0] += Partial(Signed(lifted[r]) >> 2);
        lifted[r] = Partial{};
      }
    }

    QUIP_INLINE void widen(int shift = 0) {
      QUIP_UNROLL
      for (int r = 0; r < kTileSlices; ++r) {
        QUIP_UNROLL
        for (int t = 0; t < Block; ++t) {
          totals[r][t] += Isa::widen(partials[r][t]) << shift;
          partials[r][t] = Partial{};
        }
      }
    }
  };

  QUIP_INLINE static void add_tile(const Cursor& cursor, const int8_t* activations, int64_t stride,
                                   Sums& sums) {
    QUIP_UNROLL
    for (int line = 0; line < Decoder::kBits; ++line) {
      __builtin_prefetch(cursor.tile() + kPrefetchBytes + line * kPlaneBytes);
    }
    add_digit<0>(cursor, activations, stride, sums);
    if constexpr (kDigits<Isa, Decoder> > 1) add_digit<1>(cursor, activations, stride, sums);
  }

  template <int Digit>
  QUIP_INLINE static void add_digit(const Cursor& cursor, const int8_t* activations, int64_t stride,
                                    Sums& sums) {
    // The compiler must not see through these, or it keeps an offset for each token and step, on
    // the stack.
    const int8_t* tokens[Block];
    QUIP_UNROLL
    for (int t = 0; t < Block; ++t, activations += stride) {
      asm("" : "+r"(activations));
      tokens[t] = activations;
    }
    QUIP_UNROLL
    for (int step = 0; step < kTileSteps; ++step) {
      const bool lift = kLift && step % 2 == 1;
      Words levels[kTileSlices];
      QUIP_UNROLL
      for (int r = 0; r < kTileSlices; ++r) {
        if constexpr (kLift) {
          levels[r] = cursor.levels(r * Isa::kLanes, step, lift ? 2 : 0);
        } else {
          levels[r] = digit_of<Isa, Decoder, Digit>(cursor.levels(r * Isa::kLanes, step));
        }
      }
      QUIP_UNROLL
      for (int t = 0; t < Block; ++t) {
        const Words x = broadcast_step<Isa>(tokens[t] + 4 * step);
        QUIP_UNROLL
        for (int r = 0; r < kTileSlices; ++r) {
          Partial& sum = lift ? sums.lifted[r] : sums.partials[r][t];
          sum = Isa::dot(sum, levels[r], x);
        }
      }
      const bool is_full = step + 1 == kTileSteps || (step + 1) % kSafeSteps == 0;
      if (kWidensInTile && is_full) sums.widen(kDigitBits * Digit);
    }
    if constexpr (kLift && kNarrow<Isa>) sums.lower();  // lifted sums would not last the span
  }

  static void multiply_rows(const Product& product, const int64_t (&tiles)[kStreams],
                            int64_t token) {
    const int64_t columns = product.column_tiles;
    const int64_t row_bytes = columns * Cursor::kTileBytes;
    const int64_t stride = product.activation_stride;
    const int8_t* activations = product.activations + token * stride;
    typename Cursor::Opening openings[kStreams];
    Cursor cursors[kStreams];
    QUIP_UNROLL
    for (int s = 0; s < kStreams; ++s) {
      const uint8_t* row = product.codes + tiles[s] * row_bytes;
      cursors[s].start(row, columns, openings[s]);
      // The stream's next row of tiles will begin by reading its end.
      for (int line = 1; line <= Decoder::kHistory; ++line) {
        __builtin_prefetch(row + 2 * row_bytes - line * kPlaneBytes);
      }
    }

    Sums sums[kStreams] = {};
    int span = 0;
    for (int64_t column = 0; column < columns; ++column, activations += kTileColumns) {
      QUIP_UNROLL
      for (int s = 0; s < kStreams; ++s) {
        add_tile(cursors[s], activations, stride, sums[s]);
        cursors[s].advance();
        // Keeps the compiler from holding this tile's operands, in registers that it does not have.
        asm("" : "+r"(activations));
      }
      if (kNarrow<Isa> && !kWidensInTile && ++span == kSafeTiles) {
        QUIP_UNROLL
        for (int s = 0; s < kStreams; ++s) sums[s].widen();
        span = 0;
      }
    }

    QUIP_UNROLL
    for (int s = 0; s < kStreams; ++s) {
      if constexpr (kLift) sums[s].lower();
      sums[s].widen();
      QUIP_UNROLL
      for (int r = 0; r < kTileSlices; ++r) {
        uint32_t* first = product.sums + tiles[s] * kTileRows + r * Isa::kLanes;
        QUIP_UNROLL
        for (int t = 0; t < Block; ++t) {
          store<Isa>(first + (token + t) * product.sum_stride, sums[s].totals[r][t]);
        }
      }
    }
  }
};

}  // namespace quip::kernels::cpu
