// A stack of LSTM or GRU layers, around matrices that may be dense, quantized or under calibration.
#pragma once

#include <ATen/core/Tensor.h>
#include <quip/compat.h>
#include <quip/layer_state.h>

#include <cstdint>
#include <functional>
#include <vector>

namespace quip::ops {

struct RecurrentMatrix {
  using Multiply = std::function<at::Tensor(const at::Tensor& rows)>;

  /// Multiplies the rows of every time step at once.
  Multiply all_steps;
  /// If set, a matrix inside the recurrence runs through this, and `all_steps` is shown all its
  /// inputs beforehand. Calibration thereby sees one call, as it does of any other layer.
  Multiply one_step;
};

/// Parts the arguments `states` and `headers` of quip::recurrent. A dense matrix gets an empty
/// header, and its tensors are the weight and the bias.
std::vector<LayerState> split_matrices(at::TensorList states, at::IntArrayRef headers);

/// The arguments are those of quip::recurrent.
std::vector<at::Tensor> run_recurrent(const at::Tensor& input,
                                      const Optional<at::Tensor>& batch_sizes,
                                      at::TensorList hidden,
                                      const std::vector<RecurrentMatrix>& matrices,
                                      int64_t num_layers, double dropout, bool train,
                                      bool bidirectional, bool batch_first);

}  // namespace quip::ops
