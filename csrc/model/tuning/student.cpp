#include "model/tuning/student.h"

#include <ATen/ATen.h>
#include <c10/core/impl/LocalDispatchKeySet.h>
#include <quip/ops.h>

#include <cmath>

#include "base/exact_math.h"
#include "format/state.h"
#include "model/tuning/packed_layer.h"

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
      rows.slice(0, 0, rows.size(0), kernels::ceil_div(rows.size(0), kMostRows)).to(at::kFloat);
  return (middle((some - middle(some)).abs()) * kDeviationsPerMedian).nan_to_num_(0, 0, 0);
}

}  // namespace

StudentLayer::StudentLayer(const LayerState& state, bool tunes_codes, bool tunes_inputs)
    : matrix_(format::restore(state.tensors, state.header)),
      levels_(tunes_codes ? matrix_.levels(at::kFloat) : at::Tensor()),
      tunes_inputs_(tunes_inputs) {
  const auto zeros = [&](int64_t size) {
    return at::zeros({size}, matrix_.transforms.in_scale.options()).requires_grad_();
  };
  // Autograd will keep it, and a float32 entry is still the state's own tensor.
  at::Tensor& centre_output = matrix_.transforms.centre_output;
  if (centre_output.defined()) centre_output = centre_output.clone();
  in_gain_ = zeros(state.in_features()).requires_grad_(tunes_inputs);
  row_gain_ = zeros(matrix_.transforms.output.width());
  shift_ = zeros(state.out_features());
  spread_ = at::zeros_like(shift_);
}

std::vector<at::Tensor> StudentLayer::adjustments() const {
  if (!tunes_inputs_) return {row_gain_, shift_};
  return {in_gain_, row_gain_, shift_};
}

rounding::QuantizedMatrix StudentLayer::adjusted() const {
  rounding::QuantizedMatrix matrix = matrix_;
  rounding::Transforms& transforms = matrix.transforms;
  transforms.in_scale = transforms.in_scale * in_gain_.exp();
  transforms.row_scale = transforms.row_scale * row_gain_.exp();
  if (transforms.centre_output.defined()) {
    transforms.centre_output = transforms.centre_output + shift_ * spread_;
    // The scaled centre keeps its length, or else a token that lies along it would gain a rest.
    if (tunes_inputs_) {
      const auto length = [](const rounding::Transforms& own) {
        return (own.in_scale * own.centre).square().sum().add(1e-20).sqrt();
      };
      const at::Tensor growth = length(transforms) / length(matrix_.transforms);
      transforms.in_scale = transforms.in_scale / growth;
      transforms.row_scale = transforms.row_scale * growth;
    }
  }
  return matrix;
}

at::Tensor StudentLayer::linear(const at::Tensor& input) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const rounding::QuantizedMatrix matrix = adjusted();
  const rounding::Transforms& transforms = matrix.transforms;
  const at::Tensor tokens = input.reshape({-1, input.size(-1)});
  const at::Tensor rows =
      !levels_.defined() && runs_packed(transforms)
          ? packed_linear(matrix, tokens)
          : transforms.apply(levels_.defined() ? levels_ : matrix_.levels(at::kFloat),
                             tokens.to(at::kFloat));
  if (!has_spread_ && rows.size(0) > 1 && transforms.centre_output.defined()) {
    const at::NoGradGuard no_gradients;
    const at::Tensor shares = at::mv(tokens.to(at::kFloat), transforms.share_weights()).abs();
    const at::Tensor found = (robust_spread(rows) / middle(shares)).nan_to_num_(0, 0, 0);
    // A job that has resumed keeps the unit that it began with.
    spread_ = at::where(spread_ == 0, found, spread_);
    has_spread_ = true;
  }

  at::DimVector sizes(input.sizes());
  sizes.back() = rows.size(1);
  return rows.to(input.scalar_type()).contiguous().view(sizes);
}

at::Tensor StudentLayer::embedding(const at::Tensor& indices) const {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const at::Tensor rows = packed_rows(adjusted(), indices.flatten());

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
  rounding::QuantizedMatrix matrix = adjusted();
  if (grid_codes_.defined()) matrix.bands[0].codes = pack(grid_codes_, matrix.bands[0].coding.bits);
  return format::store(matrix);
}

}  // namespace quip::model::tuning
