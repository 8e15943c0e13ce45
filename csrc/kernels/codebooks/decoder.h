// What the kernels know of a codebook: how a row's words turn into levels.
#pragma once

#include <cstdint>

#include "kernels/layout.h"

namespace quip::kernels {

/// The values are the ids in a layer's header, where 1 stands for the grid with zero points.
enum class Codebook { kGrid = 0, kTrellis = 2 };

/// Each codebook specializes this, once for all CPUs and CUDA, with these members:
///
///   kBits                        the planes in a tile
///   kTop                         levels are the bytes 0 to kTop, centred on kTop / 2
///   kHistory                     how many planes before a tile its levels depend on
///   kLooksUp                     whether it calls `lookup`
///   levels(plane, lookup, step)  the levels of one step of a tile
///
/// plane(i) gives the tile's plane i, from -kHistory on: one row's word, or a vector of several
/// rows' words. lookup(table, word, half) gives the table's entry for the low (0) or high (1)
/// nibble of each byte.
template <Codebook Book, int Bits>
struct Decoder;

/// Sixteen bytes, from the lowest of `low` to the highest of `high`.
struct Table {
  uint64_t low = 0;
  uint64_t high = 0;
};

constexpr Table make_table(const int (&entries)[16]) {
  Table table;
  for (int i = 0; i < 16; ++i) {
    (i < 8 ? table.low : table.high) |= static_cast<uint64_t>(entries[i]) << (i % 8 * 8);
  }
  return table;
}

/// A template on its caller, so that each instruction set has a copy of its own.
template <typename Caller = void>
QUIP_HOST_DEVICE constexpr int entry_of(const Table& table, uint32_t index) {
  return static_cast<int>(((index < 8 ? table.low : table.high) >> (index % 8 * 8)) & 0xff);
}

/// One row's word in a tile's plane `index`, from -kHistory on. load(p) gives the row's word p of
/// `planes`. The history of a row's first tile is the row's last words, moved up by a nibble.
template <typename Decoder, typename Load>
QUIP_HOST_DEVICE QUIP_INLINE inline uint32_t row_word(const Load& load, int64_t planes,
                                                      int64_t tile, int index) {
  const int64_t along = tile * Decoder::kBits + index;
  return along >= 0 ? load(along) : load(along + planes) << 4;
}

/// Decodes a tile of one row, with no special instruction.
template <typename Decoder, typename Load>
QUIP_HOST_DEVICE QUIP_INLINE inline uint32_t row_levels(const Load& load, int64_t planes,
                                                        int64_t tile, int step) {
  const auto plane = [&](int index) { return row_word<Decoder>(load, planes, tile, index); };
  const auto lookup = [](const Table& table, uint32_t word, int half) {
    uint32_t entries = 0;
    for (int shift = 0; shift < 32; shift += 8) {
      entries |= static_cast<uint32_t>(entry_of(table, (word >> (shift + 4 * half)) & 15)) << shift;
    }
    return entries;
  };
  return Decoder::levels(plane, lookup, step);
}

}  // namespace quip::kernels
