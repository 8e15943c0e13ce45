// Where a model's linear layers send their calls while it is calibrated.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/GradMode.h>
#include <c10/core/InferenceMode.h>

#include <cstddef>

#include "model/sites/model.h"

namespace quip::model {

/// Lifts the caller's no_grad and inference modes.
class GradientsOn {
  c10::InferenceMode no_inference_{false};
  c10::AutoGradMode gradients_{true};
};

class Probe {
 public:
  virtual ~Probe() = default;
  virtual at::Tensor linear(size_t site, const at::Tensor& input) = 0;
  virtual at::Tensor embedding(size_t site, const at::Tensor& indices) = 0;

  /// Runs one batch with this as the calling thread's probe, and gives the model's result.
  at::Tensor run(const Model& model, size_t batch, bool with_gradients = false);
  /// Null outside `run`. Graphs reach it through quip::_probe_linear and quip::_probe_embedding.
  static Probe* current();
};

/// Runs the sites that have a state through the kernels, and the rest dense.
class StateProbe : public Probe {
 public:
  StateProbe(const Model& model, const States& states) : sites_(model.sites), states_(states) {}

  at::Tensor linear(size_t site, const at::Tensor& input) override;
  at::Tensor embedding(size_t site, const at::Tensor& indices) override;
  bool has_state(size_t site) const { return states_.at(site).has_value(); }

 private:
  const std::vector<Site>& sites_;
  const States& states_;
};

}  // namespace quip::model
