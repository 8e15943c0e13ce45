// Sums of an embedding's rows. They are summed as codes, so each bag is rotated once, and not each
// of its rows.
#include <ATen/ATen.h>

#include <algorithm>
#include <vector>

#include "format/state.h"
#include "ops/embedding.h"
#include "ops/kernel.h"
#include "ops/registration.h"
#include "rounding/threads.h"

namespace quip::ops {
namespace {

bool is_index(const at::Tensor& values) {
  return values.is_cpu() && (values.scalar_type() == at::kLong || values.scalar_type() == at::kInt);
}

/// Where each bag begins, and the last one ends. Empty unless the bags cover the indices in order.
std::vector<int64_t> bounds_of(const at::Tensor& indices, const Optional<at::Tensor>& offsets,
                               bool has_end) {
  std::vector<int64_t> bounds;
  if (indices.dim() == 2 && !offsets) {
    for (int64_t bag = 0; bag <= indices.size(0); ++bag) bounds.push_back(bag * indices.size(1));
  } else if (indices.dim() == 1 && offsets && offsets->dim() == 1 && is_index(*offsets)) {
    const at::Tensor wide = offsets->to(at::kLong).contiguous();
    bounds.assign(wide.data_ptr<int64_t>(), wide.data_ptr<int64_t>() + wide.numel());
    if (!has_end) bounds.push_back(indices.numel());
  }
  const bool covers = bounds.size() > 1 && bounds.front() == 0 &&
                      bounds.back() == indices.numel() && std::ranges::is_sorted(bounds);
  return covers ? bounds : std::vector<int64_t>();
}

/// The arguments are torch's, for the modes "sum" and "mean". It returns nothing for a call that
/// the CPU's kernel cannot make, or that torch might refuse.
Optional<at::Tensor> embedding_bag(const at::Tensor& indices, const Optional<at::Tensor>& offsets,
                                   bool include_last_offset, bool is_mean,
                                   const Optional<at::Tensor>& weights,
                                   Optional<int64_t> padding_idx, at::TensorList state,
                                   at::IntArrayRef header) {
  if (!is_index(indices) || !std::ranges::all_of(state, &at::Tensor::is_cpu)) return {};
  if (weights && (is_mean || !weights->is_cpu() || !weights->is_floating_point() ||
                  weights->sizes() != indices.sizes() || needs_gradient({*weights}) ||
                  weights->_fw_grad(0).defined())) {
    return {};
  }
  const format::KernelView view(state, header);
  const std::vector<int64_t> bounds = bounds_of(indices, offsets, include_last_offset);
  if (bounds.empty() || view.layer().mixes_outputs() || chosen_kernel() == nullptr) return {};

  const at::Tensor wide = indices.to(at::kLong).contiguous();
  const std::span<const int64_t> rows = checked_rows(wide, view.layer().output.features);
  std::vector<float> shares(rows.size(), 1);
  if (weights) {
    const at::Tensor given = weights->to(at::kFloat).contiguous();
    std::copy_n(given.data_ptr<float>(), shares.size(), shares.begin());
  }
  const int64_t bags = std::ssize(bounds) - 1;
  for (int64_t bag = 0; bag < bags; ++bag) {
    const auto own = rows.subspan(bounds[bag], bounds[bag + 1] - bounds[bag]);
    const auto real = std::ssize(own) - std::ranges::count(own, padding_idx.value_or(-1));
    for (int64_t i = bounds[bag]; i < bounds[bag + 1]; ++i) {
      if (is_mean) shares[i] = 1 / static_cast<float>(real);
      if (rows[i] == padding_idx) shares[i] = 0;
    }
  }
  at::Tensor sums =
      at::empty({bags, view.layer().input.features}, wide.options().dtype(at::kFloat));
  chosen_kernel()->look_up(view.bands(), rows, sums.data_ptr<float>(), aten_threads(),
                           {bounds, shares});
  return sums;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def(
      "_embedding_bag(Tensor indices, Tensor? offsets, bool include_last_offset, bool is_mean, "
      "Tensor? weights, int? padding_idx, Tensor[] state, int[] header) -> Tensor?",
      &embedding_bag);
}

}  // namespace quip::ops
