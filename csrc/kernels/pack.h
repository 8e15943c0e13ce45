// Conversion between a plain, row-major matrix of bytes and the packed layout of layout.h.
#pragma once

#include <cstdint>

#include "kernels/codings.h"

namespace quip::kernels {

/// Packs the low `bits` bits of `codes` for the grid, and writes all packed_bytes() of `packed`.
void pack(const uint8_t* codes, int64_t rows, int64_t columns, int bits, uint8_t* packed);

/// Writes the levels of the rows that begin at `packed`.
void decode(const Coding& coding, const uint8_t* packed, int64_t rows, int64_t columns,
            uint8_t* levels);

}  // namespace quip::kernels
