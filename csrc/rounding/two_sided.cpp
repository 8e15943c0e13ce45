#include "rounding/two_sided.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <bit>

#include "base/interrupt.h"
#include "rounding/ldlq.h"

namespace quip::rounding {
namespace {

/// How many rows are rounded together, with no feedback among them. A power of two fills the
/// encoder's lanes, and a larger one its threads.
int64_t rows_at_once(int64_t rows) {
  constexpr int64_t kLeastBlocks = 12;
  constexpr int64_t kMostRows = 256;
  const int64_t most = std::clamp<int64_t>(rows / kLeastBlocks, 1, kMostRows);
  return static_cast<int64_t>(std::bit_floor(static_cast<uint64_t>(most)));
}

}  // namespace

void round_two_sided(const at::Tensor& weight, const OutputHessian& outputs,
                     const RoundRows& round_rows) {
  // A row's error grows with its size. The rows that then matter most go first, so that all the
  // others can make up for them.
  const at::Tensor size = weight.square().mean(0).clamp_min_(1e-30);
  const at::Tensor importance = outputs.matrix.diagonal() * size;
  const at::Tensor order = std::get<1>(importance.sort(/*stable=*/true, 0, /*descending=*/true));
  // The median keeps a row that seems not to matter from being handed the others' error.
  const at::Tensor damping = outputs.damping * (importance + importance.median()) / size;
  const at::Tensor damped = outputs.matrix + damping.diag();
  const std::optional<Factorization> factorization =
      Factorization::of(damped.index_select(0, order).index_select(1, order));
  if (!factorization) {
    round_rows(at::arange(weight.size(1), order.options()), weight);
    return;
  }

  const at::Tensor rows = weight.t().index_select(0, order);
  const at::Tensor errors = at::empty_like(rows);
  const int64_t step = rows_at_once(rows.size(0));
  for (int64_t first = 0; first < rows.size(0); first += step) {
    InterruptScope::check();
    const auto block = [&](const at::Tensor& matrix, int64_t dim = 0) {
      return matrix.slice(dim, first, first + step);
    };
    // Dividing by the diagonal block turns the feedback of single rows into that of blocks.
    const at::Tensor feedback = block(factorization->feedback());
    const at::Tensor correction = at::linalg_solve_triangular(
        block(feedback, 1), at::mm(feedback.slice(1, 0, first), errors.slice(0, 0, first)),
        /*upper=*/false, /*left=*/true, /*unitriangular=*/true);
    const at::Tensor targets = (block(rows) + correction).t().contiguous();
    block(errors).copy_(block(rows) - round_rows(block(order), targets).t());
  }
}

}  // namespace quip::rounding
