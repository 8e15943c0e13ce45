#include "rounding/packing.h"

#include <ATen/ATen.h>

#include "base/dispatch.h"

namespace quip::rounding {

using kernels::kTileRows;

at::Tensor words_by_row(const at::Tensor& packed) {
  return packed.flatten(1, 2).unflatten(2, {kTileRows, 4}).transpose(1, 2);
}

at::Tensor tiles_of(const at::Tensor& words, int64_t bits) {
  const int64_t tiles = kernels::row_tiles(words.size(0));
  return at::constant_pad_nd(words, {0, 0, 0, 0, 0, tiles * kTileRows - words.size(0)})
      .unflatten(0, {tiles, kTileRows})
      .transpose(1, 2)
      .contiguous()
      .view({tiles, words.size(1) / bits, bits, kernels::kPlaneBytes});
}

at::Tensor decode(const at::Tensor& packed, Codebook codebook, int64_t rows, int64_t columns) {
  static const auto op =
      find_operator<at::Tensor(const at::Tensor&, int64_t, int64_t, int64_t)>("quip::_decode");
  return op.call(packed, static_cast<int64_t>(codebook), rows, columns);
}

}  // namespace quip::rounding
