#include "ops/pack.h"

#include <ATen/ATen.h>
#include <quip/ops.h>

#include <algorithm>

#include "base/checks.h"
#include "kernels/layer.h"
#include "kernels/layout.h"
#include "kernels/pack.h"
#include "ops/registration.h"
#include "rounding/packing.h"

namespace quip {
namespace ops {
namespace {

void check_sides(int64_t rows, int64_t columns) {
  TORCH_CHECK_VALUE(
      rows >= 0 && rows <= kernels::kMaxRows && columns >= 0 && columns <= kernels::kMaxWidth &&
          rows * columns <= kernels::kMaxWidth * kernels::kMaxWidth,
      "quip: rows must be from 0 to ", kernels::kMaxRows, ", columns from 0 to ",
      kernels::kMaxWidth, ", and their product at most 2^40, got ", rows, " and ", columns);
}

at::Tensor pack_cpu(const at::Tensor& codes, int64_t bits) {
  at::Tensor packed = empty_packed(codes, bits);
  kernels::pack(codes.contiguous().data_ptr<uint8_t>(), codes.size(0), codes.size(1),
                static_cast<int>(bits), packed.data_ptr<uint8_t>());
  return packed;
}

at::Tensor decode_cpu(const at::Tensor& packed, int64_t codebook, int64_t rows, int64_t columns) {
  at::Tensor levels = empty_unpacked(packed, rows, columns);
  kernels::decode(find_coding(static_cast<Codebook>(codebook), packed.size(2)),
                  packed.contiguous().data_ptr<uint8_t>(), rows, columns,
                  levels.data_ptr<uint8_t>());
  return levels;
}

at::Tensor unpack_anywhere(const at::Tensor& packed, int64_t rows, int64_t columns) {
  return rounding::decode(packed, Codebook::kGrid, rows, columns);
}

}  // namespace

at::Tensor empty_packed(const at::Tensor& codes, int64_t bits) {
  check_bits(bits, "bits");
  check_matrix(codes, "codes");
  check_sides(codes.size(0), codes.size(1));
  TORCH_CHECK_TYPE(codes.scalar_type() == at::kByte, "quip: codes must be uint8, got ",
                   codes.scalar_type());
  return at::empty({kernels::row_tiles(codes.size(0)), kernels::column_tiles(codes.size(1)), bits,
                    kernels::kPlaneBytes},
                   codes.options());
}

at::Tensor empty_unpacked(const at::Tensor& packed, int64_t rows, int64_t columns) {
  TORCH_CHECK_TYPE(packed.scalar_type() == at::kByte, "quip: packed must be uint8, got ",
                   packed.scalar_type());
  check_sides(rows, columns);
  const int64_t row_tiles = kernels::row_tiles(rows);
  const int64_t column_tiles = kernels::column_tiles(columns);
  TORCH_CHECK_VALUE(
      packed.dim() == 4 &&
          packed.sizes().equals({row_tiles, column_tiles, packed.size(2), kernels::kPlaneBytes}),
      "quip: packed must have shape [", row_tiles, ", ", column_tiles, ", bits, ",
      kernels::kPlaneBytes, "], got ", packed.sizes());
  check_bits(packed.size(2), "packed's third dimension");
  return at::empty({rows, columns}, packed.options());
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("pack(Tensor codes, int bits) -> Tensor");
  register_with_cuda_kernel(m, "pack", TORCH_FN(pack_cpu));
  m.impl("pack", c10::DispatchKey::Meta, TORCH_FN(empty_packed));
  register_without_gradient(m, "pack");

  m.def("unpack(Tensor packed, int rows, int columns) -> Tensor");
  register_on_devices(m, "unpack", TORCH_FN(unpack_anywhere));
  m.impl("unpack", c10::DispatchKey::Meta, TORCH_FN(empty_unpacked));
  register_without_gradient(m, "unpack");

  m.def("_decode(Tensor packed, int codebook, int rows, int columns) -> Tensor");
  register_with_cuda_kernel(m, "_decode", TORCH_FN(decode_cpu));
  register_without_gradient(m, "_decode");
}

}  // namespace ops

at::Tensor pack(const at::Tensor& codes, int64_t bits) {
  static const auto op = ops::find_operator<decltype(pack)>("quip::pack");
  return op.call(codes, bits);
}

at::Tensor unpack(const at::Tensor& packed, int64_t rows, int64_t columns) {
  static const auto op = ops::find_operator<decltype(unpack)>("quip::unpack");
  return op.call(packed, rows, columns);
}

}  // namespace quip
