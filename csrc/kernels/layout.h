// The packed layout of the codes, shared by every codebook, every instruction set and CUDA.
//
// A matrix is cut into tiles of 16 rows by 32 columns, stored row-major. A tile is `bits` planes of
// 64 bytes, and row r owns one 32-bit word of each plane: bytes 4r to 4r + 3.
//
// A codebook decodes a row's words in eight steps. Step j gives the levels of columns 4j to 4j + 3
// in the four bytes of a word, which is the operand of vpdpbusd, sdot and dp4a. Rows lie in the
// lanes of a vector, so no sum crosses lanes.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define QUIP_HOST_DEVICE __host__ __device__
#else
#define QUIP_HOST_DEVICE
#endif

#ifdef __OPTIMIZE__
#define QUIP_INLINE __attribute__((always_inline))
#else
#define QUIP_INLINE
#endif

namespace quip::kernels {

inline constexpr int kTileRows = 16;
inline constexpr int kTileColumns = 32;
inline constexpr int kTileSteps = kTileColumns / 4;
inline constexpr int kPlaneBytes = 64;

/// Multiplying a byte by this copies it into the four bytes of a word.
inline constexpr uint32_t kEachByte = 0x01010101;

QUIP_HOST_DEVICE constexpr int64_t ceil_div(int64_t value, int64_t step) {
  return (value + step - 1) / step;
}
QUIP_HOST_DEVICE constexpr int64_t row_tiles(int64_t rows) { return ceil_div(rows, kTileRows); }
QUIP_HOST_DEVICE constexpr int64_t column_tiles(int64_t columns) {
  return ceil_div(columns, kTileColumns);
}

QUIP_HOST_DEVICE constexpr int64_t packed_bytes(int64_t rows, int64_t columns, int bits) {
  return row_tiles(rows) * column_tiles(columns) * bits * kPlaneBytes;
}

/// The byte offset of a row's first word. Its other words follow, kPlaneBytes apart.
QUIP_HOST_DEVICE constexpr int64_t row_offset(int64_t row, int64_t columns, int bits) {
  return packed_bytes(row / kTileRows * kTileRows, columns, bits) + row % kTileRows * 4;
}

}  // namespace quip::kernels
