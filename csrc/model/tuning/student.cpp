#include "model/tuning/student.h"

#include <ATen/ATen.h>
#include <c10/core/impl/LocalDispatchKeySet.h>
#include <quip/ops.h>

#include <cmath>

#include "base/exact_math.h"
#include "format/state.h"

namespace quip::model::tuning {

StudentLayer::StudentLayer(const LayerState& state)
    : matrix_(format::restore(state.tensors, state.header)), levels_(matrix_.levels(at::kFloat)) {
  const auto zeros = [&](int64_t size) {
    return at::zeros({size}, levels_.options()).requires_grad_();
  };
  in_gain_ = zeros(state.in_features());
  row_gain_ = zeros(levels_.size(0));
  shift_ = zeros(state.out_features());
}

rounding::Transforms StudentLayer::adjusted() const {
  rounding::Transforms transforms = matrix_.transforms;
  transforms.in_scale = transforms.in_scale * in_gain_.exp();
  transforms.row_scale = transforms.row_scale * row_gain_.exp();
  if (transforms.bias.defined() && spread_.defined()) {
    transforms.bias = transforms.bias + shift_ * spread_;
  }
  return transforms;
}

at::Tensor StudentLayer::linear(const at::Tensor& input) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const rounding::Transforms transforms = adjusted();
  const at::Tensor tokens = input.reshape({-1, input.size(-1)}).to(at::kFloat);
  const at::Tensor rows = transforms.apply(levels_, tokens);
  if (!spread_.defined() && rows.size(0) > 1) spread_ = rows.detach().std(0, true).nan_to_num_(0);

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
  at::Tensor rows = transforms.input.apply_transposed(columns).t() * transforms.in_scale;
  if (transforms.mean_row.defined()) rows = rows + transforms.mean_row;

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
