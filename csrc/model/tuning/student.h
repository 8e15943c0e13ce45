// A quantized layer whose scales, centre's output and codes can be trained.
#pragma once

#include <quip/layer_state.h>

#include <vector>

#include "rounding/quantized_matrix.h"

namespace quip::model::tuning {

/// Training changes neither the state's size nor its speed.
class StudentLayer {
 public:
  /// Without `tunes_inputs`, in_scale stays, so that a stack's experts can share it.
  StudentLayer(const LayerState& state, bool tunes_codes, bool tunes_inputs = true);

  at::Tensor linear(const at::Tensor& input);
  /// For a layer whose outputs are not rotated.
  at::Tensor embedding(const at::Tensor& indices) const;
  LayerState state() const;

  /// Changes to in_scale, row_scale and the centre's output, each relative to
  /// its size. They start at zero.
  std::vector<at::Tensor> adjustments() const;

  /// The unit of the change to the centre's output. It is zero until the first call sets it.
  const at::Tensor& spread() const { return spread_; }

  /// The centred levels, (rows, columns), if the codes are tuned.
  const at::Tensor& levels() const { return levels_; }
  /// For one band on the grid only. Moves a code by one level once its gradient has been clearly of
  /// one sign.
  void step_codes(const at::Tensor& gradient);

 private:
  rounding::QuantizedMatrix adjusted() const;

  rounding::QuantizedMatrix matrix_;
  at::Tensor levels_;
  /// Unpacked, once step_codes has been called.
  at::Tensor grid_codes_;
  /// A fading sum of the gradients at levels_, and for each row the spread that chance gives it.
  at::Tensor evidence_;
  at::Tensor noise_;
  bool tunes_inputs_;
  at::Tensor in_gain_;
  at::Tensor row_gain_;
  at::Tensor shift_;
  /// Each output's spread in the first call, over a token's share of the
  /// centre. Both are medians, because a few tokens have outputs thousands of times the others'.
  at::Tensor spread_;
  bool has_spread_ = false;
};

}  // namespace quip::model::tuning
