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

/// The gradient of some scalar at a tensor, from which backpropagation starts.
struct Seed {
  at::Tensor tensor;
  at::Tensor gradient;

  /// The float32 gradient at each of `leaves`, undefined where there is none. No `.grad` is
  /// written.
  std::vector<at::Tensor> backpropagate(const std::vector<at::Tensor>& leaves) const;
};

/// The loss of a batch is the forward's result if that is a scalar, else the options' loss if there
/// is one, else the divergence of the result, taken as logits, from the dense model's.
class Objective {
 public:
  Objective(const Model& model, LossFunction loss);

  /// Throws unless the dense model's result for `batch` can be judged.
  void check(size_t batch);
  /// The dense model's result. Those that fit in memory are kept.
  at::Tensor dense_output(size_t batch);
  /// The loss's gradient at `output`, the result of a model on `batch`.
  Seed descent(size_t batch, const at::Tensor& output, const at::Tensor& dense) const;
  /// A random gradient at the dense model's `output`, whose covariance is the loss's curvature.
  Seed curvature_sample(size_t batch, const at::Tensor& output, at::Generator& generator) const;
  /// Runs the model with `states`, through the real kernels.
  Quality judge(const States& states, const std::vector<size_t>& batches);

 private:
  bool compares_logits(const at::Tensor& output) const { return !loss_ && output.dim() > 0; }
  at::Tensor users_loss(const at::Tensor& output, const at::Tensor& dense) const;

  const Model& model_;
  LossFunction loss_;
  std::map<size_t, at::Tensor> dense_outputs_;
  size_t kept_bytes_ = 0;
};

}  // namespace quip::model::tuning
