// Packed codes read one weight at a time, as docs/format.md defines them, and with nothing of the
// kernels but the trellis's tables.
#pragma once

#include <cstdint>
#include <ostream>
#include <vector>

#include "kernels/codings.h"

namespace quip::kernels {

/// Such as "grid2", which is a valid test name.
inline std::ostream& operator<<(std::ostream& out, const Coding& coding) {
  return out << (coding.codebook == Codebook::kGrid ? "grid" : "trellis") << coding.bits;
}

namespace testing {

inline const Coding& coding_of(int bits, Codebook codebook = Codebook::kGrid) {
  const Coding* coding = kCodings;
  while (coding->codebook != codebook || coding->bits != bits) ++coding;
  return *coding;
}

/// Goes round the list of codings.
inline const Coding& coding_at(size_t turn) { return kCodings[turn % std::size(kCodings)]; }

/// `row` points to a row's first word.
inline int grid_level(int bits, const uint8_t* row, int64_t column) {
  uint64_t codes = 0;
  for (int plane = 0; plane < bits; ++plane) {
    codes |= uint64_t{row[(column / 32 * bits + plane) * 64 + column % 4]} << (8 * plane);
  }
  return static_cast<int>((codes >> (column % 32 / 4 * bits)) & ((1U << bits) - 1));
}

inline int trellis_level(int bits, const uint8_t* row, int64_t tiles, int64_t column) {
  const int64_t planes = tiles * bits;
  const auto nibble = [&](int64_t place) {
    if (place < 0) return 0;
    const int64_t strand = place / planes;
    return (row[place % planes * 64 + strand / 2] >> (strand % 2 * 4)) & 15;
  };
  const int64_t strand = 2 * (column % 4) + column % 8 / 4;
  const int64_t weight = column % 32 / 8;
  constexpr int kPlaneOf[3][4] = {{0, 0, 1, 1}, {0, 0, 1, 2}, {0, 1, 2, 3}};
  const int64_t place = strand * planes + column / 32 * bits + kPlaneOf[bits - 2][weight];
  const int b = nibble(place) ^ nibble(place - 2);
  const int a = b ^ nibble(place - 1);
  const TrellisCode& code = trellis_code(bits);
  if (weight >= 2 * (4 - bits)) return entry_of(code.one.a, a) + entry_of(code.one.b, b);
  return weight % 2 == 0 ? entry_of(code.two.a, a) : entry_of(code.two.b, b);
}

inline std::vector<uint8_t> levels_of(const Coding& coding, const uint8_t* packed, int64_t rows,
                                      int64_t columns) {
  const int64_t tiles = (columns + 31) / 32;
  std::vector<uint8_t> levels(rows * columns);
  for (int64_t r = 0; r < rows; ++r) {
    const uint8_t* row = packed + r / 16 * tiles * coding.bits * 64 + r % 16 * 4;
    for (int64_t c = 0; c < columns; ++c) {
      levels[r * columns + c] = coding.codebook == Codebook::kGrid
                                    ? grid_level(coding.bits, row, c)
                                    : trellis_level(coding.bits, row, tiles, c);
    }
  }
  return levels;
}

}  // namespace testing
}  // namespace quip::kernels
