#include "rounding/two_sided.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <bit>

#include "base/bands.h"
#include "rounding/ldlq.h"
#include "rounding/linear_algebra.h"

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

/// One group, whose G is square. `ridge` is added to its diagonal.
void round_group(const at::Tensor& weight, const at::Tensor& hessian, const at::Tensor& importance,
                 const at::Tensor& ridge, const Ranks& ranks, const RoundRows& round_rows) {
  // The rows that matter most go first, so that all the others can make up for them.
  const at::Tensor order = std::get<1>(importance.sort(/*stable=*/true, 0, /*descending=*/true));
  const at::Tensor damped = row_major(hessian.index_select(0, order).t()).index_select(0, order);
  damped.diagonal().add_(ridge.index_select(0, order));
  const std::optional<Factorization> factorization = Factorization::of(damped);
  if (!ranks.all(factorization.has_value()) || !factorization) {
    round_rows(at::arange(weight.size(1), order.options()), weight.contiguous());
    return;
  }

  const at::Tensor rows = row_major(weight.t()).index_select(0, order);
  const at::Tensor errors = at::empty_like(rows);
  const int64_t step = rows_at_once(rows.size(0));
  for (int64_t first = 0; first < rows.size(0); first += step) {
    InterruptScope::check();
    const auto block = [&](const at::Tensor& matrix, int64_t dim = 0) {
      return matrix.slice(dim, first, first + step);
    };
    // Dividing by the diagonal block turns the feedback of single rows into that of blocks.
    const at::Tensor feedback = block(factorization->feedback());
    const at::Tensor correction = product(feedback.slice(1, 0, first), errors.slice(0, 0, first));
    solve_in_place(block(feedback, 1), /*is_upper=*/false, correction);
    const at::Tensor targets = row_major(correction.add_(block(rows)).t());
    block(errors).copy_(block(rows) - row_major(round_rows(block(order), targets).t()));
  }
}

}  // namespace

at::Tensor OutputHessian::diagonal() const {
  const at::Tensor rows = at::arange(matrix.size(0), matrix.options().dtype(at::kLong));
  return matrix.gather(1, rows.remainder(matrix.size(1)).unsqueeze(1)).flatten();
}

void round_two_sided(const at::Tensor& weight, const OutputHessian& outputs, double damping,
                     const Ranks& ranks, const RoundRows& round_rows) {
  // A row's error grows with its size.
  const at::Tensor size = weight.square().mean(0).clamp_min_(1e-30);
  // Ranks may differ in the last bits, and must still take the rows in one order.
  const at::Tensor importance = ranks.sum(outputs.diagonal() * size) / ranks.size();
  // The median keeps a row that seems not to matter from being handed the others' error.
  const at::Tensor ridge = damping * (importance + importance.median()) / size;
  for_each_band(0, weight.size(1), outputs.matrix.size(1), [&](int64_t first, int64_t last) {
    round_group(weight.slice(1, first, last),
                outputs.matrix.slice(0, first, last).slice(1, 0, last - first),
                importance.slice(0, first, last), ridge.slice(0, first, last), ranks,
                [&](const at::Tensor& rows, const at::Tensor& targets) {
                  return round_rows(rows + first, targets);
                });
  });
}

}  // namespace quip::rounding
