// Launches, through the CUDA runtime. The tests' shim replaces these with CPU threads.
#pragma once

#include "kernels/cuda/cuda.h"

namespace quip::kernels::cuda {

void launch_untyped(const void* kernel, const Grid& grid, void* argument, Stream stream);

template <typename Argument>
void launch(void (*kernel)(Argument), const Grid& grid, Argument argument, Stream stream) {
  static_assert(sizeof(Argument) <= 4096);
  launch_untyped(reinterpret_cast<const void*>(kernel), grid, &argument, stream);
}

}  // namespace quip::kernels::cuda
