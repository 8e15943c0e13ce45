#pragma once

#include "kernels/cuda/cuda.h"

namespace quip::bench {

/// Queues a kernel that only reads. It may write four bytes to `result`.
void read_bytes(const void* bytes, int64_t count, void* result, kernels::cuda::Stream stream);

}  // namespace quip::bench
