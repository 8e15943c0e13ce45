// The CUDA kernels' entry points. Each queues work on `stream`, on the current device, without
// allocating or waiting, and throws std::runtime_error if the runtime refuses a launch.
// A layer's or an expert's tensors, the input and a workspace must be aligned to 16 bytes.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "kernels/codebooks/trellis_search.h"
#include "kernels/cuda/plan.h"
#include "kernels/layer.h"

struct CUstream_st;  // NOLINT(readability-identifier-naming)

namespace quip::kernels::cuda {

/// cudaStream_t, without the toolkit's headers.
using Stream = CUstream_st*;

inline constexpr int kMaxBlockColumns = 256;

/// `device` must be the current one.
DeviceLimits device_limits(int device);
/// Whether a graph is capturing the stream, so that the host must not wait for it.
bool is_capturing(Stream stream);
/// A line about each device, for a bug report.
std::vector<std::string> describe_devices();

/// Runs the first plan.layers of `layers`, and writes their outputs side by side, with
/// `output_stride` elements from one token's to the next. `workspace` has plan.workspace_bytes.
void linear(std::span<const Layer> layers, const Tokens& tokens, int64_t output_stride,
            const Plan& plan, uint8_t* workspace, Stream stream);

/// Runs each slot through its expert, by a plan of plan_gather(). Only `codes` is on the host.
void gather(const Stack& stack, std::span<const ExpertCodes> codes, const Tokens& tokens,
            const Slots& slots, const Plan& plan, Stream stream);

/// Writes rows `indices` of a weight of at most kMaxLayers bands, which do not mix their outputs.
/// As in torch's embedding, an index out of range fails an assertion on the device.
void look_up(std::span<const Layer> bands, std::span<const int64_t> indices, float* weights,
             const Plan& plan, uint8_t* workspace, Stream stream);

/// As in kernels/pack.h.
void pack(const uint8_t* codes, int64_t rows, int64_t columns, int bits, uint8_t* packed,
          Stream stream);
void decode(const Coding& coding, const uint8_t* packed, int64_t rows, int64_t columns,
            uint8_t* levels, Stream stream);

/// Rounds all rows of a block of at most kMaxBlockColumns columns.
void round_columns(const ColumnBlock<float>& block, Stream stream);
void round_columns(const ColumnBlock<double>& block, Stream stream);
/// Rounds all rows of a block to the trellis, and gives the CPU's codes.
void round_trellis(const TrellisBlock& block, Stream stream);

}  // namespace quip::kernels::cuda
