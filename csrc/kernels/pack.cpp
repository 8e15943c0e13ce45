#include "kernels/pack.h"

#include <algorithm>
#include <bit>
#include <cstring>

namespace quip::kernels {
namespace {

static_assert(std::endian::native == std::endian::little);

template <typename Decoder>
void decode_row(const uint8_t* words, int64_t columns, uint8_t* levels) {
  const auto load = [&](int64_t plane) {
    uint32_t word = 0;
    std::memcpy(&word, words + plane * kPlaneBytes, sizeof(word));
    return word;
  };
  const int64_t tiles = column_tiles(columns);
  for (int64_t tile = 0; tile < tiles; ++tile) {
    uint32_t steps[kTileSteps];
#pragma GCC unroll 8
    for (int step = 0; step < kTileSteps; ++step) {
      steps[step] = row_levels<Decoder>(load, tiles * Decoder::kBits, tile, step);
    }
    const int64_t first = tile * kTileColumns;
    std::memcpy(levels + first, steps, std::min<int64_t>(kTileColumns, columns - first));
  }
}

template <int Bits>
void pack_row(const uint8_t* codes, int64_t columns, uint8_t* words) {
  for (int64_t first = 0; first < columns; first += kTileColumns) {
    uint32_t steps[kTileSteps] = {};
    std::memcpy(steps, codes + first, std::min<int64_t>(kTileColumns, columns - first));
    for (int plane = 0; plane < Bits; ++plane, words += kPlaneBytes) {
      const uint32_t word = grid_plane(Bits, plane, [&](int step) { return steps[step]; });
      std::memcpy(words, &word, sizeof(word));
    }
  }
}

}  // namespace

void pack(const uint8_t* codes, int64_t rows, int64_t columns, int bits, uint8_t* packed) {
  std::fill_n(packed, packed_bytes(rows, columns, bits), uint8_t{0});
  with_decoder({Codebook::kGrid, bits}, [&]<typename Decoder>(Decoder) {
    for (int64_t row = 0; row < rows; ++row) {
      pack_row<Decoder::kBits>(codes + row * columns, columns,
                               packed + row_offset(row, columns, bits));
    }
  });
}

void decode(const Coding& coding, const uint8_t* packed, int64_t rows, int64_t columns,
            uint8_t* levels) {
  with_decoder(coding, [&]<typename Decoder>(Decoder) {
    for (int64_t row = 0; row < rows; ++row) {
      decode_row<Decoder>(packed + row_offset(row, columns, coding.bits), columns,
                          levels + row * columns);
    }
  });
}

}  // namespace quip::kernels
