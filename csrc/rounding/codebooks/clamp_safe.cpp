#include "rounding/codebooks/clamp_safe.h"

#include <ATen/ATen.h>

#include <cmath>

#include "base/bands.h"

// Matrices here are transposed, so each constraint bounds the norm of a row left of the diagonal.
namespace quip::rounding {
namespace {

/// Fills `product` by calling `band(rows, first, last)` on each band of its rows.
template <typename Band>
at::Tensor by_bands(at::Tensor product, Band band) {
  constexpr int64_t kBand = 384;
  for_each_band(0, product.size(0), kBand, [&](int64_t first, int64_t last) {
    band(product.slice(0, first, last), first, last);
  });
  return product;
}

Factorization factor_with(const at::Tensor& hessian, const at::Tensor& diagonal) {
  const at::Tensor sum = hessian.clone();
  sum.diagonal().add_(diagonal.flatten());
  auto factorization = Factorization::of(sum);
  TORCH_CHECK_VALUE(factorization.has_value(),
                    "quip: hessian is too near singular for clamp-safe rounding; raise damping");
  return *std::move(factorization);
}

at::Tensor row_norms(const at::Tensor& matrix) { return matrix.norm(2, 1, /*keepdim=*/true); }

/// ADMM's step on the objective: the L that minimises tr(L H Lᵀ) + Σ penalty_i ‖L_i - T_i‖².
class ObjectiveStep {
 public:
  /// `factorization` is that of H + diag(penalty).
  explicit ObjectiveStep(const Factorization& factorization)
      : variances_(factorization.pivots().square()),
        inverse_(at::linalg_solve_triangular(factorization.feedback(),
                                             at::eye(variances_.size(0), variances_.options()),
                                             /*upper=*/false, /*left=*/true, /*unitriangular=*/true)
                     .contiguous()) {}

  /// Lᵀ - I for T = 0.
  at::Tensor unpulled() const { return inverse_.tril(-1); }

  /// 1 / diag(H⁻¹), the least that a unit of change in a column of L can cost.
  at::Tensor least_curvature() const {
    return at::mm(inverse_.square(), variances_.reciprocal()).reciprocal_();
  }

  /// Lᵀ - I for `pull` = diag(penalty) Tᵀ. With N the inverse of (U + I)ᵀ, Lᵀ is
  /// N (I + tril(D⁻¹ Nᵀ pull, -1)). Every matrix is triangular, which leaves half of one product.
  at::Tensor operator()(const at::Tensor& pull) const {
    const at::Tensor inner =
        by_bands(at::zeros_like(pull), [&](const at::Tensor& rows, int64_t first, int64_t last) {
          rows.slice(1, 0, last)
              .addmm_(inverse_.slice(0, first).slice(1, first, last).t(),
                      pull.slice(0, first).slice(1, 0, last));
        });
    inner.div_(variances_).tril_(-1);
    return by_bands(unpulled(), [&](const at::Tensor& rows, int64_t first, int64_t last) {
      rows.slice(1, 0, last)
          .addmm_(inverse_.slice(0, first, last).slice(1, 0, last),
                  inner.slice(0, 0, last).slice(1, 0, last));
    });
  }

 private:
  at::Tensor variances_;  // D, as a column
  at::Tensor inverse_;    // N
};

}  // namespace

Factorization bound_feedback(const at::Tensor& hessian, const Factorization& unconstrained,
                             double slack) {
  constexpr double kTolerance = 0.01;
  constexpr double kOverRelaxation = 1.7;
  constexpr int kStepsPerPenalty = 3;
  constexpr int kMostSteps = 1000;
  const double radius = std::sqrt(slack);

  ObjectiveStep objective_step(unconstrained);
  // ADMM's feasible iterate plus its scaled dual. Projection shrinks each row to a share `kept` of
  // itself, which is the iterate, and the rest is the dual. It starts from LDLQ's answer.
  at::Tensor state = objective_step.unpulled();
  if (row_norms(state).max().item<double>() <= radius) return unconstrained;
  const at::Tensor least_penalty = objective_step.least_curvature();
  at::Tensor penalty = least_penalty;

  for (int step = 0; step < kMostSteps; ++step) {
    at::Tensor kept = (radius / row_norms(state)).clamp_max_(1);
    const at::Tensor multiplier = penalty * (1 - kept) / kept;

    // A penalty near each column's own multiplier takes a tenth of the steps of a fixed one.
    const at::Tensor wanted = at::maximum(multiplier, least_penalty);
    const bool far = (wanted / penalty).log2_().abs_().max().item<double>() > 1;
    if (step == 0 || (step % kStepsPerPenalty == 0 && far)) {
      state.mul_(kept + (1 - kept) * penalty / wanted);
      penalty = wanted;
      kept = penalty / (penalty + multiplier);
      objective_step = ObjectiveStep(factor_with(hessian, penalty));
    }

    // It is zero only where both of ADMM's residuals, the primal and the dual, are.
    const at::Tensor residual =
        objective_step(state * ((2 * kept - 1) * penalty)).addcmul_(state, kept, -1);
    if (row_norms(residual).max().item<double>() <= kTolerance * radius) {
      return factor_with(hessian, multiplier);
    }
    state.add_(residual, kOverRelaxation);
  }
  TORCH_CHECK_VALUE(false, "quip: clamp-safe rounding did not converge in ", kMostSteps,
                    " steps with a clamp_slack of ", slack, "; raise that or the damping");
}

}  // namespace quip::rounding
