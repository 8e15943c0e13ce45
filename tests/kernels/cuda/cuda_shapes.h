#pragma once

#include <vector>

#include "kernels/cuda/plan.h"
#include "tests/kernels/cases.h"

namespace quip::kernels::testing {

/// The tight reference for a plan.
inline Activations activations_of(const cuda::Plan& plan) {
  return plan.input.storage == cuda::Storage::kBFloat16 ? Activations::kBFloat16
                                                        : Activations::kInt8;
}

/// Shapes that reach the corners of the CUDA plan, beyond those that the CPU's tests share.
inline std::vector<Shape> cuda_shapes() {
  return {
      {500, {5, 100}, 700, {100, 7}, kAllParts},      // large factors
      {1100, {37, 30}, 330, {10, 33}, kAffineParts},  // a width that ends inside a tile
      {40, {40}, 5000, {}, kAllParts},                // many rows a block
      // The rotation in bfloat16, with 1 to 4 factors, of 1 to 4 tiles, at even and odd addresses.
      {12, {16}, 50, {}, kDefaultParts},
      {5000, {2, 10, 16, 16}, 20, {20}, kAffineParts},
      {540, {5, 7, 16}, 100, {}, 0},  // an odd number of tiles across
      {2064, {43, 3, 16}, 40, {}, kAffineParts | kZeroPoints},
      {2048, {2, 64, 16}, 17, {}, kDefaultParts},
      {272, {17, 16}, 33, {}, kDefaultParts},
  };
}

}  // namespace quip::kernels::testing
