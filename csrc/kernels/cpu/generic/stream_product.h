// The product for a few tokens, which is bound by memory: codes stream by and are unpacked in
// registers.
#pragma once

#include <cstdint>
#include <type_traits>

#include "kernels/cpu/generic/codes.h"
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
  using Packed = Codes<Isa, Decoder>;

  static constexpr int kTileSlices = kTileRows / Isa::kLanes;

  // The sums take half of the registers. One token counts as two, for its lifted sums.
  static constexpr int kFit = Isa::kRegisters / 2 / (kTileSlices * (Block < 2 ? 2 : Block));
  static constexpr int kStreams = kFit < kGroupTiles ? kFit : kGroupTiles;
  static constexpr int kSlices = kStreams * kTileSlices;

  // The hardware's own prefetcher starts afresh on every page.
  static constexpr int kPrefetchBytes = 2048;

  // For one token, unpacking is half of the work. Odd 2-bit codes then skip their shift: they stay
  // "lifted" by two bits, in sums of their own that are shifted instead.
  static constexpr bool kLift = Decoder::kTop == 3 && Block == 1;

  using Sums = Partial[kSlices][Block];

  // Adds the tile at `offset` of every stream.
  QUIP_INLINE static void add_tiles(const uint8_t* const (&streams)[kStreams], int64_t offset,
                                    const int8_t* activations, int64_t stride, Sums& sums,
                                    Sums& lifted) {
    QUIP_UNROLL
    for (int line = 0; line < kStreams * Decoder::kBits; ++line) {
      __builtin_prefetch(streams[line / Decoder::kBits] + offset + kPrefetchBytes +
                         line % Decoder::kBits * kPlaneBytes);
    }
    QUIP_UNROLL
    for (int step = 0; step < kTileSteps; ++step) {
      const bool lift = kLift && step % 2 == 1;
      Words codes[kSlices];
      QUIP_UNROLL
      for (int r = 0; r < kSlices; ++r) {
        const uint8_t* slice = streams[r / kTileSlices] + offset + r % kTileSlices * sizeof(Words);
        codes[r] = Decoder::levels(Packed::planes(slice), step, lift ? 2 : 0);
      }
      QUIP_UNROLL
      for (int t = 0; t < Block; ++t) {
        const Words x = broadcast_step<Isa>(activations + t * stride + 4 * step);
        QUIP_UNROLL
        for (int r = 0; r < kSlices; ++r) {
          Partial& sum = lift ? lifted[r][t] : sums[r][t];
          sum = Isa::dot(sum, codes[r], x);
        }
      }
    }
  }

  QUIP_INLINE static void lower(Sums& lifted, Sums& sums) {
    using Signed = std::conditional_t<kNarrow<Isa>, typename Isa::SignedPairs, Partial>;
    QUIP_UNROLL
    for (int r = 0; r < kSlices; ++r) {
      sums[r][0] += Partial(Signed(lifted[r][0]) >> 2);
      lifted[r][0] = Partial{};
    }
  }

  static void multiply_rows(const Product& product, const int64_t (&tiles)[kStreams],
                            int64_t token) {
    const int64_t columns = product.column_tiles;
    const int64_t stride = product.activation_stride;
    const int8_t* activations = product.activations + token * stride;
    const uint8_t* streams[kStreams];
    QUIP_UNROLL
    for (int s = 0; s < kStreams; ++s) {
      streams[s] = product.codes + tiles[s] * columns * Packed::kTileBytes;
    }

    Words totals[kSlices][Block] = {};
    Sums sums = {};
    Sums lifted = {};
    int64_t span = 0;
    for (int64_t column = 0; column < columns; ++column) {
      add_tiles(streams, column * Packed::kTileBytes, activations + column * kTileColumns, stride,
                sums, lifted);
      if constexpr (kLift && kNarrow<Isa>) lower(lifted, sums);  // they would not last the span
      if (kNarrow<Isa> && ++span == Packed::kSafeSteps / kTileSteps) {
        widen(sums, totals);
        span = 0;
      }
    }
    if constexpr (kLift && !kNarrow<Isa>) lower(lifted, sums);
    widen(sums, totals);

    QUIP_UNROLL
    for (int r = 0; r < kSlices; ++r) {
      const int64_t row = tiles[r / kTileSlices] * kTileRows + r % kTileSlices * Isa::kLanes;
      QUIP_UNROLL
      for (int t = 0; t < Block; ++t) {
        store<Isa>(product.sums + (token + t) * product.sum_stride + row, totals[r][t]);
      }
    }
  }

  QUIP_INLINE static void widen(Sums& sums, Words (&totals)[kSlices][Block]) {
    QUIP_UNROLL
    for (int r = 0; r < kSlices; ++r) {
      QUIP_UNROLL
      for (int t = 0; t < Block; ++t) {
        totals[r][t] += Isa::widen(sums[r][t]);
        sums[r][t] = Partial{};
      }
    }
  }
};

}  // namespace quip::kernels::cpu
