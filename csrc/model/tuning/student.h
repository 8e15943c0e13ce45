// A quantized layer whose scales, centre's output, input factors and codes can be trained.
#pragma once

#include <quip/layer_state.h>

#include <vector>

#include "rounding/quantized_matrix.h"

namespace quip::model::tuning {

/// It computes unfused, so that autograd can follow it. Training changes neither the state's size
/// nor its speed.
class StudentLayer {
 public:
  /// The levels are held and multiplied in `level_type`, and all else in float32.
  /// Without `tunes_inputs`, in_scale and the factors stay, so that a stack's experts can share
  /// them.
  StudentLayer(const LayerState& state, at::ScalarType level_type, bool tunes_inputs = true);

  at::Tensor linear(const at::Tensor& input);
  /// For a layer whose outputs are not rotated.
  at::Tensor embedding(const at::Tensor& indices) const;
  LayerState state() const;

  /// Changes to in_scale, row_scale, the centre's output and the input factors, each relative to
  /// its size. They start at zero.
  std::vector<at::Tensor> adjustments() const;

  /// The centred levels, (rows, columns).
  const at::Tensor& levels() const { return levels_; }
  /// For one band on the grid only. Moves a code by one level once its gradient has been clearly of
  /// one sign.
  void step_codes(const at::Tensor& gradient);

 private:
  rounding::Transforms adjusted() const;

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
  std::vector<at::Tensor> factor_changes_;
  /// The unit of shift_: each output's spread in the first call, over a token's share of the
  /// centre. Both are medians, because a few tokens have outputs thousands of times the others'.
  at::Tensor spread_;
};

}  // namespace quip::model::tuning
