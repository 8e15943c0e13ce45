// Work on a tall matrix, such as a vocabulary's, goes by bands of rows. Its temporaries are then
// small.
#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>
#include <cstdint>

#include "base/interrupt.h"

namespace quip {

/// Calls `work(first, last)` on ranges of at most `step` that make up `first` to `last`.
template <typename Work>
void for_each_band(int64_t first, int64_t last, int64_t step, const Work& work) {
  for (; first < last; first += step) {
    InterruptScope::check();
    work(first, std::min(first + step, last));
  }
}

/// Enough rows for matrix products to run at full speed. A GPU wants fewer launches.
inline int64_t band_rows(const at::Tensor& matrix) { return matrix.is_cpu() ? 1024 : 16384; }

}  // namespace quip
