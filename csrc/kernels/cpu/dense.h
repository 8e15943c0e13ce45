// Products of float32 matrices, for the rounding and its sums. torch has none that fills only a
// triangle or adds products of bfloat16 in float32, and its MKL uses half of an AMD core's width.
#pragma once

#include "kernels/cpu/cpu.h"

namespace quip::kernels::cpu {

/// Each element of the result depends neither on the strides nor on the thread count. With
/// `may_round`, a CPU that multiplies bfloat16 rounds the factors to it, for twice the speed.
void multiply_dense(const Kernel& kernel, const DenseProduct& product, bool may_round,
                    const Threads& threads);

/// Writes the matrix [lines, depth], whose depth is contiguous, as [depth, lines].
void transpose(const DenseFactor& matrix, int64_t lines, int64_t depth, float* result,
               const Threads& threads);

}  // namespace quip::kernels::cpu
