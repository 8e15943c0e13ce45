// The method's products and factorizations. Float32 on the CPU runs on quip's own product, and all
// else on ATen. No gradient passes through them.
#pragma once

#include <ATen/core/Tensor.h>

namespace quip::rounding {

struct ProductOptions {
  double factor = 1;
  /// Only the lower triangle is wanted. What lies above it may change in any way.
  bool is_lower = false;
  /// The factors may be rounded to bfloat16. The sums stay in float32.
  bool may_round = false;
};

/// result += factor · left · right, where `result` shares no memory with the others.
void add_product(const at::Tensor& result, const at::Tensor& left, const at::Tensor& right,
                 const ProductOptions& options = {});
at::Tensor product(const at::Tensor& left, const at::Tensor& right,
                   const ProductOptions& options = {});

/// lower · columns, for a square matrix with zeros above its diagonal.
at::Tensor lower_mm(const at::Tensor& lower, const at::Tensor& columns);
/// upper · columns, for one with zeros below it.
at::Tensor upper_mm(const at::Tensor& upper, const at::Tensor& columns);

/// Replaces `columns` by triangle⁻¹ columns. It reads only the triangle that `is_upper` names.
void solve_in_place(const at::Tensor& triangle, bool is_upper, const at::Tensor& columns);

/// Replaces a symmetric matrix by the lower triangular L for which it is Lᵀ L. It reads only the
/// lower triangle. Returns false, and leaves no meaning, unless the matrix is positive definite.
bool factor_in_place(const at::Tensor& matrix);

/// The symmetric matrix with this lower triangle. `lower` loses what lies above it.
at::Tensor mirrored(const at::Tensor& lower);

/// `matrix.contiguous()`, which for a transposed view on the CPU is several times as fast.
at::Tensor row_major(const at::Tensor& matrix);

}  // namespace quip::rounding
