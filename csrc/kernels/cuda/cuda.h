// The CUDA kernels' entry points. Each queues work on `stream`, on the current device, without
// allocating or waiting, and throws std::runtime_error if the runtime refuses a launch.
// A layer's codes, and the result of decode_centred(), must be aligned to 16 bytes.
#pragma once

#include <cstdint>

#include "kernels/cuda/plan.h"
#include "kernels/layer.h"

struct CUstream_st;  // NOLINT(readability-identifier-naming)

namespace quip::kernels::cuda {

/// cudaStream_t, without the toolkit's headers.
using Stream = CUstream_st*;

inline constexpr int kMaxBlockColumns = 256;

DeviceLimits device_limits(int device);

/// The whole layer, in one launch, or in three where a cooperative launch is refused.
/// `workspace` has plan.workspace_floats elements, of any value.
void linear(const Layer& layer, const Tokens& tokens, const Plan& plan, float* workspace,
            Stream stream);

/// As in kernels/pack.h.
void pack(const uint8_t* codes, int64_t rows, int64_t columns, int bits, uint8_t* packed,
          Stream stream);
void decode(const Coding& coding, const uint8_t* packed, int64_t rows, int64_t columns,
            uint8_t* levels, Stream stream);

/// Writes the centred levels of rows first .. first + count - 1 as a row-major float16 matrix. Both
/// its sides are whole tiles, and so is `first`.
void decode_centred(const Layer& layer, int64_t first, int64_t count, void* halves, Stream stream);

/// Rounds all rows of a block of at most kMaxBlockColumns columns.
void round_columns(const ColumnBlock<float>& block, Stream stream);
void round_columns(const ColumnBlock<double>& block, Stream stream);

}  // namespace quip::kernels::cuda
