// Packed codes as tensors. They are opaque here: rows can be moved whole, and decoded.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "options/codings.h"

namespace quip::rounding {

/// A view of tiles as (row tile, row in the tile, plane along the row, byte of the word).
at::Tensor words_by_row(const at::Tensor& packed);

/// The tiles that hold `words`, which is (rows, planes along the row, 4). Rows that only fill up
/// the last tile are zero.
at::Tensor tiles_of(const at::Tensor& words, int64_t bits);

/// The uint8 levels (rows, columns), from 0 to the coding's top.
at::Tensor decode(const at::Tensor& packed, Codebook codebook, int64_t rows, int64_t columns);

}  // namespace quip::rounding
