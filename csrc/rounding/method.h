// The whole method for one matrix.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/report.h>

#include <cstdint>
#include <optional>
#include <string>

#include "options/recipe.h"
#include "rounding/quantized_matrix.h"
#include "rounding/statistics.h"
#include "rounding/two_sided.h"

namespace quip::rounding {

/// A Hessian of this width takes 64 GiB.
inline constexpr int64_t kMaxInFeatures = int64_t{1} << 17;

struct Result {
  QuantizedMatrix matrix;
  /// ‖(Ŵ - W) x‖ / ‖W x‖ under the Hessian, unless that is zero.
  std::optional<double> error;
  double damping = 0;
  std::optional<Diagnostics> diagnostics;
};

/// Why no weight of this shape and type can be quantized, or an empty string.
std::string obstacle(const at::Tensor& weight);

/// Throws unless `weight` (m, n) and `bias` (m, or undefined) can be quantized.
void check_layer(const at::Tensor& weight, const at::Tensor& bias);

/// With a matrix in `outputs`, the rounding is two-sided. `shared` is as for a Problem.
Result quantize(const at::Tensor& weight, const at::Tensor& bias, const Moments& inputs,
                const Recipe& recipe, uint64_t seed, const OutputHessian& outputs = {},
                const Transforms* shared = nullptr);

}  // namespace quip::rounding
