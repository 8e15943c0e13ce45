// Sums of an embedding's rows. They are summed as codes, so each bag is rotated once, and not each
// of its rows.
#include <ATen/ATen.h>
#include <quip/ops.h>
#include <torch/nn/functional/embedding.h>

#include <algorithm>
#include <vector>

#include "base/checks.h"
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

/// torch's own, on the whole weight. It also refuses the calls that are malformed.
at::Tensor pool_unfused(const at::Tensor& indices, const at::Tensor& weight,
                        const Optional<at::Tensor>& offsets, bool include_last_offset, bool is_mean,
                        const Optional<at::Tensor>& weights, Optional<int64_t> padding_idx) {
  torch::nn::functional::EmbeddingBagFuncOptions options;
  options.mode(torch::kSum).padding_idx(padding_idx);
  if (is_mean) options.mode(torch::kMean);
  if (offsets) options.offsets(*offsets).include_last_offset(include_last_offset);
  if (weights)
    options.per_sample_weights(weights->is_floating_point() ? as_float32(*weights) : *weights);
  return torch::nn::functional::embedding_bag(indices, weight, options);
}

/// The arguments are torch's, for the modes "sum" and "mean". The weights get no gradient.
at::Tensor embedding_bag(const at::Tensor& indices, const Optional<at::Tensor>& offsets,
                         bool include_last_offset, bool is_mean,
                         const Optional<at::Tensor>& weights, Optional<int64_t> padding_idx,
                         at::TensorList state, at::IntArrayRef header) {
  check_devices(indices, "indices", state);
  if (weights) refuse_tangent(*weights);
  const format::KernelView view(state, header);
  const std::vector<int64_t> bounds = bounds_of(indices, offsets, include_last_offset);
  const bool weights_fit =
      !weights || (!is_mean && weights->is_cpu() && weights->is_floating_point() &&
                   weights->sizes() == indices.sizes());
  if (!is_index(indices) || bounds.empty() || !weights_fit || view.layer().mixes_outputs() ||
      chosen_kernel() == nullptr) {
    return pool_unfused(indices, dequantize(state, header), offsets, include_last_offset, is_mean,
                        weights, padding_idx);
  }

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

at::Tensor embedding_bag_meta(const at::Tensor& indices, const Optional<at::Tensor>& offsets,
                              bool include_last_offset, bool /*is_mean*/,
                              const Optional<at::Tensor>& /*weights*/,
                              Optional<int64_t> /*padding_idx*/, at::TensorList state,
                              at::IntArrayRef header) {
  check_devices(indices, "indices", state);
  const c10::SymInt bags =
      offsets ? offsets->sym_size(0) - (include_last_offset ? 1 : 0) : indices.sym_size(0);
  return at::empty_symint({bags, format::read_header(header).input.features},
                          indices.options().dtype(at::kFloat));
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def(
      "_embedding_bag(Tensor indices, Tensor? offsets, bool include_last_offset, bool is_mean, "
      "Tensor? weights, int? padding_idx, Tensor[] state, int[] header) -> Tensor");
  register_on_devices(m, "_embedding_bag", TORCH_FN(embedding_bag));
  m.impl("_embedding_bag", c10::DispatchKey::Meta, TORCH_FN(embedding_bag_meta));
  register_without_gradient(m, "_embedding_bag");
}

}  // namespace quip::ops
