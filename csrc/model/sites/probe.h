// While a model is quantized, each use of a site hands its calls to the thread's current probe.
#pragma once

#include <c10/core/GradMode.h>
#include <c10/core/InferenceMode.h>

#include <exception>

#include "model/sites/model.h"

namespace quip::model {

/// Lifts the caller's no_grad and inference modes.
class GradientsOn {
  c10::InferenceMode no_inference_{false};
  c10::AutoGradMode gradients_{true};
};

/// Runs the sites that have a state through the kernels, and the rest dense. A subclass overrides
/// `call` to watch, pause or replace the calls.
class Probe {
 public:
  /// With null `states`, every site is dense. The caller may go on filling them.
  explicit Probe(const Model& model, const States* states = nullptr)
      : model_(model), states_(states) {}
  virtual ~Probe() = default;

  virtual at::Tensor call(const Use& use, const at::Tensor& input);

  /// Runs one batch with this as the calling thread's probe, and returns the model's result.
  at::Tensor run(size_t batch, bool with_gradients = false);
  /// Null outside `run`.
  static Probe* current();
  const Model& model() const { return model_; }

 protected:
  bool has_state(size_t site) const { return states_ != nullptr && states_->at(site).has_value(); }
  at::Tensor call_dense(const Use& use, const at::Tensor& input) const;

  /// Does work of quip's own inside the model's forward. An exception from it is a fault, which
  /// `run` rethrows unchanged even if the model catches it or wraps it in a traceback.
  void recording_fault(const std::function<void()>& work);
  void rethrow_fault() const;

 private:
  const Model& model_;
  const States* states_;
  std::exception_ptr fault_;
};

}  // namespace quip::model
