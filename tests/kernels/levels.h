// Packed codes read one weight at a time, as docs/format.md defines them, and with none of the
// kernels' code.
#pragma once

#include <cstdint>
#include <ostream>
#include <vector>

#include "kernels/codings.h"

namespace quip::kernels {

/// Such as "grid2", which is a valid test name.
inline std::ostream& operator<<(std::ostream& out, const Coding& coding) {
  return out << "grid" << coding.bits;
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
  uint32_t codes = 0;
  for (int plane = 0; plane < bits; ++plane) {
    codes |= uint32_t{row[(column / 32 * bits + plane) * 64 + column % 4]} << (8 * plane);
  }
  return static_cast<int>(codes >> (column % 32 / 4 * bits)) & ((1 << bits) - 1);
}

inline std::vector<uint8_t> levels_of(const Coding& coding, const uint8_t* packed, int64_t rows,
                                      int64_t columns) {
  const int64_t tiles = (columns + 31) / 32;
  std::vector<uint8_t> levels(rows * columns);
  for (int64_t r = 0; r < rows; ++r) {
    const uint8_t* row = packed + r / 16 * tiles * coding.bits * 64 + r % 16 * 4;
    for (int64_t c = 0; c < columns; ++c) levels[r * columns + c] = grid_level(coding.bits, row, c);
  }
  return levels;
}

}  // namespace testing
}  // namespace quip::kernels
