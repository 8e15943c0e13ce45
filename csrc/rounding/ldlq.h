// Adaptive rounding with linear feedback. Weights are held transposed, as (columns, rows), so that
// a column, which is rounded in one step, is contiguous.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>

namespace quip::rounding {

/// Throws unless a square matrix is finite and symmetric, with no negative diagonal entry.
void check_hessian(const at::Tensor& hessian);

/// H = R Rᵀ with R upper triangular, which is the paper's (U + I) D (U + I)ᵀ with R = (U + I) √D.
class Factorization {
 public:
  /// Empty unless `hessian`, which is symmetric, is positive definite.
  static std::optional<Factorization> of(const at::Tensor& hessian);

  /// H⁻¹ columns.
  at::Tensor solve(const at::Tensor& columns) const;
  /// R⁻¹ columns: c H⁻¹ cᵀ is the squared norm of R⁻¹ c.
  at::Tensor half_solve(const at::Tensor& columns) const;
  /// Rᵀ columns: the proxy loss of a row's error e is the squared norm of Rᵀ e.
  at::Tensor whiten(const at::Tensor& columns) const;

  /// (U + I)ᵀ, contiguous, so that row k is the feedback into column k.
  const at::Tensor& feedback() const { return feedback_; }
  /// √D, as a column.
  const at::Tensor& pivots() const { return pivots_; }

 private:
  at::Tensor feedback_;
  at::Tensor pivots_;
};

/// The one rounding loop: Ŵ_k = Q(target_k + Σ_{j<k} feedback[k][j] (W_j - Ŵ_j)), in grid units.
/// `target` is contiguous, and becomes the codes. An undefined `feedback` stands for zeros.
at::Tensor round_with_feedback(at::Tensor target, const at::Tensor& weight,
                               const at::Tensor& feedback, int64_t bits);

}  // namespace quip::rounding
