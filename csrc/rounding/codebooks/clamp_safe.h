// The convex program of the paper's clamp-safe rounding (its Algorithm 5).
#pragma once

#include <ATen/core/Tensor.h>

#include "rounding/ldlq.h"

namespace quip::rounding {

/// Minimises tr(H Lᵀ L) over unit upper triangular L whose columns have squared norms of at most
/// 1 + `slack`, to within a few percent of `slack`. `unconstrained` is the factorization of H.
///
/// With λ the constraints' multipliers, L⁻¹ is U + I of H + diag(λ), whose factorization is the
/// result. So this is LDLQ with just enough damping on each column to bound the feedback into it.
Factorization bound_feedback(const at::Tensor& hessian, const Factorization& unconstrained,
                             double slack);

}  // namespace quip::rounding
