// Products with a triangular matrix, which ATen lacks. Bands of rows skip most of the zeros.
#pragma once

#include <ATen/ATen.h>

#include <cstdint>

#include "base/bands.h"

namespace quip::rounding {

/// Fills `product` by calling `band(rows, first, last)` on each band of its rows.
template <typename Band>
at::Tensor by_bands(at::Tensor product, Band band) {
  constexpr int64_t kBand = 384;
  for_each_band(0, product.size(0), kBand, [&](int64_t first, int64_t last) {
    band(product.slice(0, first, last), first, last);
  });
  return product;
}

/// lower · columns, for a square matrix with zeros above its diagonal.
inline at::Tensor lower_mm(const at::Tensor& lower, const at::Tensor& columns) {
  return by_bands(at::empty(columns.sizes(), columns.options()), [&](at::Tensor rows, int64_t first,
                                                                     int64_t last) {
    at::mm_out(rows, lower.slice(0, first, last).slice(1, 0, last), columns.slice(0, 0, last));
  });
}

/// upper · columns, for one with zeros below it.
inline at::Tensor upper_mm(const at::Tensor& upper, const at::Tensor& columns) {
  return by_bands(at::empty(columns.sizes(), columns.options()), [&](at::Tensor rows, int64_t first,
                                                                     int64_t last) {
    at::mm_out(rows, upper.slice(0, first, last).slice(1, first), columns.slice(0, first));
  });
}

}  // namespace quip::rounding
