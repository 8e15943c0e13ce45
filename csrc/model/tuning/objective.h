// What tuning minimises, and how near a quantized model comes to the dense one.
#pragma once

#include <ATen/core/Generator.h>
#include <quip/options.h>
#include <quip/report.h>

#include <map>
#include <vector>

#include "model/sites/model.h"
#include "model/sites/probe.h"

namespace quip::model::tuning {

/// Where backpropagation starts: a tensor, and some scalar's gradient with respect to it.
struct OutputGradient {
  at::Tensor tensor;
  at::Tensor gradient;

  /// Returns each leaf's float32 gradient, or an undefined tensor. It writes no `.grad`. It
  /// lets go of both tensors on the way, since a batch may pause in its backward pass.
  std::vector<at::Tensor> backpropagate(const std::vector<at::Tensor>& leaves) &&;
  /// The float32 gradient, from what a hook is given while `backpropagate` runs.
  static at::Tensor unscaled(const at::Tensor& gradient);
};

/// Runs a batch, and returns a copy of its result that later runs leave alone.
at::Tensor lasting_output(Probe& probe, size_t batch);

/// The loss of a batch is the forward's result if that is a scalar, else the options' loss if there
/// is one, else the divergence of the result, taken as logits, from the dense model's.
class Objective {
 public:
  Objective(const Model& model, LossFunction loss) : model_(model), loss_(std::move(loss)) {}

  /// Throws unless the dense model's result for `batch` can be judged.
  void check(size_t batch);
  at::Tensor dense_output(size_t batch);
  /// Keeps the dense results of these batches, up to 1 GiB, for a run that judges many times.
  void keep(const std::vector<size_t>& batches);
  bool compares_logits(const at::Tensor& output) const { return !loss_ && output.dim() > 0; }
  /// The loss's gradient at `output`, which is the quantized model's result for `batch`.
  OutputGradient loss_gradient(size_t batch, const at::Tensor& output,
                               const at::Tensor& dense) const;
  /// A random gradient at the dense model's `output`, whose covariance is the loss's curvature.
  OutputGradient curvature_sample(size_t batch, const at::Tensor& output,
                                  at::Generator& generator) const;
  /// Runs the model with `states`, through the real kernels.
  Quality judge(const States& states, const std::vector<size_t>& batches);

 private:
  at::Tensor users_loss(const at::Tensor& output, const at::Tensor& dense) const;

  const Model& model_;
  LossFunction loss_;
  std::map<size_t, at::Tensor> dense_outputs_;
};

}  // namespace quip::model::tuning
