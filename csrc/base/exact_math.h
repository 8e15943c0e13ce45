#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/GradMode.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

namespace quip {

/// Keeps the caller's autocast and autograd modes away from the method's own arithmetic.
class ExactMath {
  c10::NoGradGuard no_grad_;
  c10::impl::ExcludeDispatchKeyGuard no_autocast_{c10::autocast_dispatch_keyset};
};

inline bool is_real(const at::Tensor& tensor) {
  const at::ScalarType type = tensor.scalar_type();
  return type == at::kFloat || type == at::kBFloat16 || type == at::kHalf || type == at::kDouble;
}

inline void check_real(const at::Tensor& tensor, const char* name) {
  TORCH_CHECK_VALUE(tensor.defined(), "quip: ", name, " must be a tensor, got an undefined one");
  TORCH_CHECK_TYPE(is_real(tensor), "quip: ", name,
                   " must be float32, bfloat16, float16 or float64, got ", tensor.scalar_type());
}

/// Scales and factors are stored in bfloat16. Rounding them before the codes are chosen lets the
/// codes make up for it.
inline at::Tensor storable(const at::Tensor& values) {
  return values.to(at::kBFloat16).to(at::kFloat);
}

/// Much faster than isfinite().all(), and as exact: minimum and maximum both carry a NaN along.
inline bool all_finite(const at::Tensor& values) {
  return values.numel() == 0 ||
         (std::isfinite(values.min().item<double>()) && std::isfinite(values.max().item<double>()));
}

}  // namespace quip
