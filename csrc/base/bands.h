// Work on a tall matrix, such as a vocabulary's, goes by bands of rows to keep temporaries small.
#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>
#include <cstdint>

#include "base/exact_math.h"
#include "base/interrupt.h"

namespace quip {

/// Calls `work(first, last)` on consecutive ranges of at most `step`, from `first` to `last`.
template <typename Work>
void for_each_band(int64_t first, int64_t last, int64_t step, const Work& work) {
  for (; first < last; first += step) {
    InterruptScope::check();
    work(first, std::min(first + step, last));
  }
}

/// Rows `first` to `last` in float32. An undefined tensor stays undefined.
inline at::Tensor float32_band(const at::Tensor& rows, int64_t first, int64_t last) {
  return as_float32(rows.defined() ? rows.slice(0, first, last) : rows);
}

/// Enough rows for matrix products to run at full speed. A GPU wants fewer launches.
inline int64_t band_rows(const at::Tensor& matrix) { return matrix.is_cpu() ? 1024 : 16384; }

}  // namespace quip
