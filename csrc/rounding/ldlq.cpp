#include "rounding/ldlq.h"

#include <ATen/ATen.h>

#include "base/dispatch.h"
#include "base/exact_math.h"
#include "kernels/layout.h"
#include "rounding/linear_algebra.h"

namespace quip::rounding {
namespace {

/// Runs one kernels::ColumnBlock in place, with the kernel of the tensors' device.
void round_columns(const at::Tensor& target, const at::Tensor& error, const at::Tensor& feedback,
                   int64_t bits) {
  static const auto op = find_operator<decltype(round_columns)>("quip::_round_columns");
  op.call(target, error, feedback, bits);
}

/// Halves the columns until a block is left, so that nearly all feedback flows through large
/// matrix products.
void round_recursively(const at::Tensor& target, const at::Tensor& error,
                       const at::Tensor& feedback, int64_t bits) {
  const int64_t columns = target.size(0);
  // A GPU wants few launches; a CPU wants the block's rows in registers.
  const int64_t block = target.is_cpu() ? 32 : 128;
  if (columns <= block) {
    round_columns(target, error, feedback, bits);
    return;
  }
  const int64_t half = kernels::ceil_div(columns, 2 * block) * block;
  const auto first = [&](const at::Tensor& matrix, int dim) { return matrix.slice(dim, 0, half); };
  const auto second = [&](const at::Tensor& matrix, int dim) { return matrix.slice(dim, half); };

  round_recursively(first(target, 0), first(error, 0), first(first(feedback, 0), 1), bits);
  add_product(second(target, 0), first(second(feedback, 0), 1), first(error, 0));
  round_recursively(second(target, 0), second(error, 0), second(second(feedback, 0), 1), bits);
}

}  // namespace

void check_hessian(const at::Tensor& hessian) {
  TORCH_CHECK_VALUE(all_finite(hessian), "quip: hessian must be finite, got inf or NaN");
  const auto [lowest, where] = hessian.diagonal().min(0);
  TORCH_CHECK_VALUE(lowest.item<double>() >= 0, "quip: hessian must be positive definite, got ",
                    lowest.item<double>(), " at diagonal entry ", where.item<int64_t>());

  // A product XᵀX is symmetric only up to the rounding of its sums.
  const double tolerance = hessian.element_size() == 2 ? 1e-2 : 1e-4;
  const at::Tensor wide = hessian.element_size() == 2 ? hessian.to(at::kFloat) : hessian;
  const at::Tensor size = wide.diagonal().sqrt();
  const at::Tensor excess = (row_major(wide.t()) - wide).abs_().addr_(size, size, 1, -tolerance);
  if (excess.max().item<double>() <= 0) return;
  const auto worst = excess.argmax().item<int64_t>();
  const int64_t row = worst / hessian.size(0);
  const int64_t column = worst % hessian.size(0);
  TORCH_CHECK_VALUE(false, "quip: hessian must be symmetric, got ",
                    hessian[row][column].item<double>(), " at [", row, ", ", column, "] and ",
                    hessian[column][row].item<double>(), " at [", column, ", ", row, "]");
}

std::optional<Factorization> Factorization::of(const at::Tensor& hessian) {
  const at::Tensor root = hessian.clone(at::MemoryFormat::Contiguous);
  if (!factor_in_place(root)) return std::nullopt;

  Factorization result;
  result.pivots_ = root.diagonal().unsqueeze(1).clone();
  result.feedback_ = root.div_(result.pivots_);
  return result;
}

at::Tensor Factorization::half_solve(const at::Tensor& columns) const {
  const at::Tensor half = columns.clone(at::MemoryFormat::Contiguous);
  solve_in_place(feedback_.t(), /*is_upper=*/true, half);
  return half.div_(pivots_);
}

at::Tensor Factorization::solve(const at::Tensor& columns) const {
  at::Tensor result = half_solve(columns).div_(pivots_);
  solve_in_place(feedback_, /*is_upper=*/false, result);
  return result;
}

at::Tensor Factorization::whiten(const at::Tensor& columns) const {
  return lower_mm(feedback_, columns).mul_(pivots_);
}

at::Tensor round_with_feedback(at::Tensor target, const at::Tensor& weight,
                               const at::Tensor& feedback, int64_t bits) {
  if (!feedback.defined()) return target.clamp_(0, (1 << bits) - 1).round_();
  round_recursively(target, weight.clone(at::MemoryFormat::Contiguous), feedback, bits);
  return target;
}

}  // namespace quip::rounding
