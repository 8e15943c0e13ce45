// Floating-point types and modes for the method's own arithmetic.
#pragma once

#include <ATen/Context.h>
#include <ATen/core/Tensor.h>
#include <c10/core/GradMode.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

namespace quip {

/// Keeps the caller's autocast, autograd and TF32 modes away from the method's own arithmetic.
class ExactMath {
  c10::NoGradGuard no_grad_;
  at::NoTF32Guard no_tf32_;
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

/// A float32 tensor comes back as it is, and so does an undefined one, such as a missing bias.
inline at::Tensor as_float32(const at::Tensor& values) {
  return values.defined() ? values.to(at::kFloat) : values;
}

/// Scales and factors are stored in bfloat16. Rounding them before the codes are chosen lets the
/// codes make up for it.
inline at::Tensor storable(const at::Tensor& values) {
  return values.to(at::kBFloat16).to(at::kFloat);
}

/// Much faster than isfinite().all(), and as exact, because min and max propagate NaN.
inline bool all_finite(const at::Tensor& values) {
  return values.numel() == 0 ||
         (std::isfinite(values.min().item<double>()) && std::isfinite(values.max().item<double>()));
}

}  // namespace quip
