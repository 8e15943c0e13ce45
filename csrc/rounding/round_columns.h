// LDLQ's inner loop. It is the private operator quip::_round_columns, so that a device adds its
// kernel by registering it.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "kernels/layer.h"

namespace quip::rounding {

/// Runs one kernels::ColumnBlock in place.
void round_columns(const at::Tensor& target, const at::Tensor& error, const at::Tensor& feedback,
                   int64_t bits);

/// Checks the operator's arguments, and views them. T is their type, float or double.
template <typename T>
kernels::ColumnBlock<T> column_block(const at::Tensor& target, const at::Tensor& error,
                                     const at::Tensor& feedback, int64_t bits);

}  // namespace quip::rounding
