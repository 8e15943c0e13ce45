// The orthogonal transforms that make a matrix incoherent.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "options/recipe.h"

namespace quip::rounding {

/// R x = (F1 ⊗ ... ⊗ Fk) pad(x[permutation]), where pad appends zeros. It acts on the columns of
/// a matrix, which makes each factor a few large products rather than many small ones.
struct Rotation {
  int64_t features = 0;
  std::vector<at::Tensor> factors;
  /// int64, or undefined for none.
  at::Tensor permutation;

  /// The product of the factor sizes, or `features` without factors.
  int64_t width() const;
  /// R x: (features, count) to (width, count).
  at::Tensor apply(const at::Tensor& columns) const;
  /// Rᵀ y: (width, count) to (features, count).
  at::Tensor apply_transposed(const at::Tensor& columns) const;
  /// The rotation D with Dᵀ R = I. It differs from R because stored factors are rounded.
  Rotation dual() const;
};

/// Sizes whose product is `features`, or a little more. A `count` asks for that many of nearly
/// equal size, in place of the kind's own choice.
std::vector<int64_t> factor_sizes(int64_t features, Factors kind, int64_t count = 0);

/// `generator` is a CPU generator, so that a seed gives the same rotation on every device.
Rotation draw_rotation(int64_t features, Factors kind, bool permute, at::Generator& generator,
                       at::Device device, int64_t count = 0);

}  // namespace quip::rounding
