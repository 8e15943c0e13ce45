#include "model/tuning/student.h"

#include <ATen/ATen.h>
#include <c10/core/impl/LocalDispatchKeySet.h>
#include <quip/ops.h>

#include <cmath>

#include "base/exact_math.h"
#include "format/state.h"

namespace quip::model::tuning {
namespace {

/// Sorting is deterministic on a GPU, and Tensor::median is not.
at::Tensor middle(const at::Tensor& values) {
  return std::get<0>(values.sort(0))[values.size(0) / 2];
}

/// For Gaussian columns it is their standard deviation.
at::Tensor robust_spread(const at::Tensor& rows) {
  constexpr int64_t kMostRows = 128;
  constexpr double kDeviationsPerMedian = 1.48;
  const at::Tensor some =
      rows.slice(0, 0, rows.size(0), kernels::ceil_div(rows.size(0), kMostRows));
  return (middle((some - middle(some)).abs()) * kDeviationsPerMedian).nan_to_num_(0, 0, 0);
}

}  // namespace

StudentLayer::StudentLayer(const LayerState& state, at::ScalarType level_type, bool tunes_inputs)
    : matrix_(format::restore(state.tensors, state.header)),
      levels_(matrix_.levels(level_type)),
      tunes_inputs_(tunes_inputs) {
  const auto zeros = [&](int64_t size) {
    return at::zeros({size}, levels_.options().dtype(at::kFloat)).requires_grad_();
  };
  // Autograd will keep it, and a float32 entry is still the state's own tensor.
  at::Tensor& centre_output = matrix_.transforms.centre_output;
  if (centre_output.defined()) centre_output = centre_output.clone();
  in_gain_ = zeros(state.in_features()).requires_grad_(tunes_inputs);
  row_gain_ = zeros(levels_.size(0));
  shift_ = zeros(state.out_features());
  for (const at::Tensor& factor : matrix_.transforms.input.factors) {
    factor_changes_.push_back(at::zeros_like(factor).requires_grad_(tunes_inputs));
  }
}

std::vector<at::Tensor> StudentLayer::adjustments() const {
  if (!tunes_inputs_) return {row_gain_, shift_};
  std::vector<at::Tensor> all = {in_gain_, row_gain_, shift_};
  all.insert(all.end(), factor_changes_.begin(), factor_changes_.end());
  return all;
}

rounding::Transforms StudentLayer::adjusted() const {
  rounding::Transforms transforms = matrix_.transforms;
  transforms.in_scale = transforms.in_scale * in_gain_.exp();
  transforms.row_scale = transforms.row_scale * row_gain_.exp();
  if (spread_.defined()) transforms.centre_output = transforms.centre_output + shift_ * spread_;
  for (size_t index = 0; index < factor_changes_.size(); ++index) {
    // An entry's size is 1 / √rows. It bears on many inputs, so it moves half as fast as a scale.
    at::Tensor& factor = transforms.input.factors[index];
    factor = factor + factor_changes_[index] * (0.5 / std::sqrt(factor.size(0)));
  }
  return transforms;
}

at::Tensor StudentLayer::linear(const at::Tensor& input) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const rounding::Transforms transforms = adjusted();
  const at::Tensor tokens = input.reshape({-1, input.size(-1)}).to(at::kFloat);
  const at::Tensor rows = transforms.apply(levels_, tokens);
  if (!spread_.defined() && rows.size(0) > 1 && transforms.centre_output.defined()) {
    const at::Tensor shares = at::mv(tokens, transforms.share_weights()).detach().abs();
    spread_ = (robust_spread(rows.detach()) / middle(shares)).nan_to_num_(0, 0, 0);
  }

  at::DimVector sizes(input.sizes());
  sizes.back() = rows.size(1);
  return rows.to(input.scalar_type()).contiguous().view(sizes);
}

at::Tensor StudentLayer::embedding(const at::Tensor& indices) const {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const rounding::Transforms transforms = adjusted();
  const at::Tensor wanted = indices.flatten();
  const at::Tensor columns =
      levels_.index_select(0, wanted).t() * transforms.row_scale.index_select(0, wanted);
  const at::Tensor rows = transforms.weight_rows(columns, wanted);

  at::DimVector sizes(indices.sizes());
  sizes.push_back(rows.size(1));
  return rows.contiguous().view(sizes);
}

void StudentLayer::step_codes(const at::Tensor& gradient) {
  // A move caused by noise undoes the balance that LDLQ found, so the threshold is high.
  constexpr double kSigmas = 5;
  constexpr double kMemory = 0.97;
  const ExactMath exact;
  if (!evidence_.defined()) {
    grid_codes_ = unpack(matrix_.bands.at(0).codes, levels_.size(0), levels_.size(1));
    evidence_ = at::zeros_like(gradient);
    noise_ = at::zeros({levels_.size(0), 1}, levels_.options());
  }
  evidence_.mul_(kMemory).add_(gradient);
  noise_ = (kMemory * noise_).hypot(gradient.norm(2, 1, true) / std::sqrt(gradient.size(1)));

  // A row's gradients are much alike, so moving several of its codes at once would overshoot.
  const at::Tensor column = evidence_.abs().argmax(1, true);
  const at::Tensor strongest = evidence_.gather(1, column);
  const at::Tensor is_clear = strongest.abs() > kSigmas * noise_;
  const at::Tensor code = grid_codes_.gather(1, column).to(at::kFloat);
  const at::Tensor moved =
      (code - strongest.sign() * is_clear).clamp_(0, matrix_.bands.at(0).coding.top);
  grid_codes_.scatter_(1, column, moved.to(at::kByte));
  levels_.detach().scatter_add_(1, column, moved - code);
  evidence_.scatter_(1, column, strongest.masked_fill(is_clear, 0));
}

LayerState StudentLayer::state() const {
  const ExactMath exact;
  std::vector<rounding::PackedRows> bands = matrix_.bands;
  if (grid_codes_.defined()) bands[0].codes = pack(grid_codes_, bands[0].coding.bits);
  return format::store({std::move(bands), adjusted()});
}

}  // namespace quip::model::tuning
