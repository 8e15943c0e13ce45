// The product for many tokens, which is bound by the dot instructions: a slab of codes is unpacked
// into L1 once, and every token runs over it. A "strip" is the rows of a slab, at all columns.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/codes.h"
#include "kernels/cpu/generic/digits.h"
#include "kernels/cpu/generic/pair_block.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/cpu/stages.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

template <typename Isa>
class SlabProduct {
 public:
  template <typename Decoder>
  static void run(const Product& product) {
    for (int64_t row = 0; row < product.row_tiles * kTileRows; row += kRows) {
      for (int64_t token = 0; token < product.tokens; ++token) {
        store<Isa>(product.sums + token * product.sum_stride + row, Vector<uint32_t, kRows>{});
      }
      add_strip<Decoder, 0>(product, row);
      if constexpr (kDigits<Isa, Decoder> > 1) add_strip<Decoder, 1>(product, row);
    }
  }

  /// Here a strip is some columns, and a step four rows.
  template <typename Decoder>
  static void add_transposed(const Product& product, float* totals, int64_t stride) {
    constexpr int kWidth = kRows < kTileColumns ? kTileColumns : kRows;  // in whole tiles
    static_assert(kTransposedStrip % kWidth == 0);
    for (int64_t column = 0; column < product.column_tiles * kTileColumns; column += kWidth) {
      for (int64_t token = 0; token < product.tokens; ++token) {
        store<Isa>(product.sums + token * product.sum_stride, Vector<uint32_t, kWidth>{});
      }
      add_columns<Decoder, 0, kWidth>(product, column / kTileColumns);
      if constexpr (kDigits<Isa, Decoder> > 1) {
        add_columns<Decoder, 1, kWidth>(product, column / kTileColumns);
      }
      for (int64_t token = 0; token < product.tokens; ++token) {
        // Doubled, the sum of (level - mid) * activation is an integer.
        const uint32_t offset = Decoder::kTop * product.scales[token].sum;
        const float half_step = product.scales[token].step / 2;
        const uint32_t* sums = product.sums + token * product.sum_stride;
        float* own = totals + token * stride + column;
        QUIP_UNROLL
        for (int i = 0; i < kWidth; i += Isa::kLanes) {
          const auto doubled = __builtin_convertvector(
              typename Isa::Ints(2 * load<Isa>(sums + i) - offset), typename Isa::Floats);
          store<Isa>(own + i, load<Isa>(own + i) + doubled * half_step);
        }
      }
    }
  }

 private:
  using Words = typename Isa::Words;

  // A block's sums take three quarters of the registers, and a step's codes an eighth.
  static constexpr int kSlices = Isa::kRegisters / 8;
  static constexpr int kRows = kSlices * Isa::kLanes;
  static_assert(kGroupTiles * kTileRows % kRows == 0);
  using Step = Words[kSlices];

  // In tiles. A slab takes at most half of L1.
  static constexpr int64_t kDepth = (16 << 10) / (kTileSteps * sizeof(Step));

  struct Slab {
    const Step* codes;
    int64_t steps;
    const int8_t* activations;  // the first token's, at the slab's first column
    uint32_t* sums;             // the first token's, at the slab's first row
    // Each block of tokens prefetches a part of the next strip. One burst would stall the core.
    const uint8_t* ahead;
    int64_t ahead_block_bytes;
  };

  template <typename Decoder, int Digit>
  static void add_strip(const Product& product, int64_t row) {
    using Cursor = TileCursor<Isa, Decoder>;
    static_assert(!kNarrow<Isa> || safe_steps<Isa>(operand_top<Isa>(Decoder::kTop)) >= 2);
    constexpr int64_t kColumnBytes = kRows * Cursor::kTileBytes / kTileRows;  // a tile wide
    const int64_t columns = product.column_tiles;
    const int64_t blocks = (product.tokens + kTokenBlock - 1) / kTokenBlock;
    const int64_t block_lines = (kDepth * kColumnBytes / kPlaneBytes + blocks - 1) / blocks;
    const uint8_t* next_strip = product.codes + (row / kRows + 1) * columns * kColumnBytes;

    // Slices that run out of tiles repeat the last one.
    typename Cursor::Opening openings[kSlices];
    Cursor cursors[kSlices];
    for (int r = 0; r < kSlices; ++r) {
      const int64_t wanted = (row + r * Isa::kLanes) / kTileRows;
      const int64_t tile = wanted < product.row_tiles ? wanted : product.row_tiles - 1;
      cursors[r].start(product.codes + tile * columns * Cursor::kTileBytes, columns, openings[r]);
    }

    Step codes[kDepth * kTileSteps];
    for (int64_t column = 0; column < columns; column += kDepth) {
      const int64_t depth = column + kDepth < columns ? kDepth : columns - column;
      for (int64_t i = 0; i < depth; ++i) {
        decode<Decoder, Digit>(cursors, kRows < kTileRows ? row % kTileRows : 0,
                               codes + i * kTileSteps);
      }
      add_slab<kTokenBlock, Digit>(product,
                                   {.codes = codes,
                                    .steps = depth * kTileSteps,
                                    .activations = product.activations + column * kTileColumns,
                                    .sums = product.sums + row,
                                    .ahead = next_strip + column * kColumnBytes,
                                    .ahead_block_bytes = block_lines * kPlaneBytes});
    }
  }

  template <typename Decoder, int Digit, int Width>
  static void add_columns(const Product& product, int64_t first_tile) {
    using Cursor = TileCursor<Isa, Decoder>;
    constexpr int kMostSteps = 64;
    constexpr int kTiles = Width / kTileColumns;
    const int64_t row_bytes = product.column_tiles * Cursor::kTileBytes;
    // The activations fill whole tiles of columns, so tiles that run out repeat the last one.
    const int64_t row_tiles = (product.row_tiles + 1) / 2 * 2;
    Step codes[Width / kRows][kMostSteps];
    for (int64_t row = 0; row < row_tiles; ++row) {
      typename Cursor::Opening opening;
      Cursor cursor;
      cursor.start(product.codes + (row < product.row_tiles ? row : row - 1) * row_bytes,
                   product.column_tiles, opening);
      if (first_tile > 0) cursor.advance(first_tile);
      for (int i = 0; i < kTiles * Cursor::kTileBytes; i += kPlaneBytes) {
        __builtin_prefetch(cursor.tile() + kTiles * Cursor::kTileBytes + i, /*rw=*/0, 2);
      }
      for (int tile = 0; tile < kTiles; ++tile) {
        if (tile > 0 && first_tile + tile < product.column_tiles) cursor.advance();
        transpose_tile<Decoder, Digit>(cursor, [&](int column, int rows) QUIP_INLINE {
          column += tile * kTileColumns;
          return reinterpret_cast<uint8_t*>(codes[column / kRows][4 * row + rows]) +
                 column % kRows * 4;
        });
      }
    }
    for (int part = 0; part < Width / kRows; ++part) {
      if constexpr (kMultipliesPairs<Isa>) {
        PairBlock<Isa, kSlices>::arrange(codes[part], static_cast<int>(4 * row_tiles));
      }
      add_slab<kTokenBlock, Digit>(product, {.codes = codes[part],
                                             .steps = 4 * row_tiles,
                                             .activations = product.activations,
                                             .sums = product.sums + part * kRows});
    }
  }

  // In squares of four columns by four rows. place(column, rows / 4) says where each goes.
  template <typename Decoder, int Digit, typename Place>
  QUIP_INLINE static void transpose_tile(const TileCursor<Isa, Decoder>& cursor,
                                         const Place& place) {
    using Square = Vector<uint8_t, 16>;
    QUIP_UNROLL
    for (int step = 0; step < kTileSteps; ++step) {
      Square squares[kTileRows / 4];
      QUIP_UNROLL
      for (int row = 0; row < kTileRows; row += Isa::kLanes) {
        const Words levels = digit_of<Isa, Decoder, Digit>(cursor.levels(row, step));
        std::memcpy(&squares[row / 4], &levels, sizeof(levels));
      }
      QUIP_UNROLL
      for (int rows = 0; rows < kTileRows / 4; ++rows) {
        const Square s = squares[rows];
        const Square turned = {s[0], s[4], s[8],  s[12], s[1], s[5], s[9],  s[13],
                               s[2], s[6], s[10], s[14], s[3], s[7], s[11], s[15]};
        std::memcpy(place(4 * step, rows), &turned, sizeof(turned));
      }
    }
  }

  template <typename Decoder, int Digit>
  QUIP_INLINE static void decode(TileCursor<Isa, Decoder> (&cursors)[kSlices], int first_row,
                                 Step* __restrict steps) {
    QUIP_UNROLL
    for (int r = 0; r < kSlices; ++r) {
      QUIP_UNROLL
      for (int step = 0; step < kTileSteps; ++step) {
        steps[step][r] = digit_of<Isa, Decoder, Digit>(
            cursors[r].levels((first_row + r * Isa::kLanes) % kTileRows, step));
      }
      cursors[r].advance();
    }
    if constexpr (kMultipliesPairs<Isa>) PairBlock<Isa, kSlices>::arrange(steps, kTileSteps);
  }

  // Runs the tokens from `token` on, in blocks of this size and then in smaller ones.
  template <int Block, int Digit>
  [[gnu::noinline]] static void add_slab(const Product& product, const Slab& slab,
                                         int64_t token = 0) {
    for (; token + Block <= product.tokens; token += Block) {
      const uint8_t* ahead = slab.ahead + token / kTokenBlock * slab.ahead_block_bytes;
      for (int64_t i = 0; i < slab.ahead_block_bytes; i += kPlaneBytes) {
        __builtin_prefetch(ahead + i, /*rw=*/0, /*locality=*/2);
      }
      int64_t span = slab.steps;
      for (int t = 0; kNarrow<Isa> && t < Block; ++t) {
        const int64_t safe = product.scales[token + t].safe_steps;
        span = safe < span ? safe : span;
      }
      const int8_t* activations = slab.activations + token * product.activation_stride;
      uint32_t* sums = slab.sums + token * product.sum_stride;
      if constexpr (kMultipliesPairs<Isa>) {
        static_assert(Digit == 0);
        PairBlock<Isa, kSlices>::template add<Block>(slab.codes, slab.steps, activations,
                                                     product.activation_stride, sums,
                                                     product.sum_stride);
      } else {
        for (int64_t step = 0; step < slab.steps; step += span) {
          add_block<Block, Digit>(
              slab.codes + step, step + span < slab.steps ? span : slab.steps - step,
              activations + 4 * step, product.activation_stride, sums, product.sum_stride);
        }
      }
    }
    if constexpr (Block > 1) {
      if (token < product.tokens)
        add_slab<(Block > 4 ? 4 : Block / 2), Digit>(product, slab, token);
    }
  }

  template <int Block, int Digit>
  QUIP_INLINE static void add_block(const Step* codes, int64_t steps, const int8_t* activations,
                                    int64_t activation_stride, uint32_t* sums, int64_t sum_stride) {
    typename Isa::Partial partials[Block][kSlices] = {};
    const auto add_step = [&](int64_t step) QUIP_INLINE {
      QUIP_UNROLL
      for (int t = 0; t < Block; ++t) {
        const Words x = broadcast_step<Isa>(activations + t * activation_stride + 4 * step);
        QUIP_UNROLL
        for (int r = 0; r < kSlices; ++r) {
          partials[t][r] = Isa::dot(partials[t][r], codes[step][r], x);
        }
      }
    };
    // On its own, the first step has nothing to add to. Unrolling the rest spills registers.
    add_step(0);
    int64_t step = 1;
    do {
      add_step(step);
    } while (++step < steps);
    QUIP_UNROLL
    for (int t = 0; t < Block; ++t, sums += sum_stride) {
      QUIP_UNROLL
      for (int r = 0; r < kSlices; ++r) {
        uint32_t* sum = sums + r * Isa::kLanes;
        store<Isa>(sum, load<Isa>(sum) + (Isa::widen(partials[t][r]) << (kDigitBits * Digit)));
      }
    }
  }
};

}  // namespace quip::kernels::cpu
