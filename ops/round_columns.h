// LDLQ's inner loop on the grid is the private operator quip::_round_columns. Its kernels for the
// CPU and CUDA share this.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "kernels/layer.h"

namespace quip::ops {

/// Checks the operator's arguments, and views them. T is their type, float or double.
template <typename T>
kernels::ColumnBlock<T> column_block(const at::Tensor& target, const at::Tensor& error,
                                     const at::Tensor& feedback, int64_t bits);

}  // namespace quip::ops
