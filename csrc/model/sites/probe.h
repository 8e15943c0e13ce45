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

  /// The front end calls these around each call of a block. The first returns whether the block's
  /// inputs must go to the work device.
  virtual bool enter_block(size_t block, at::TensorList inputs);
  void leave_block() { block_.reset(); }
  /// Whether a block is to keep nothing for the backward pass, and be called again in it.
  virtual bool repeats_blocks() const { return false; }

  /// Runs one batch with this as the calling thread's probe, and returns the model's result.
  at::Tensor run(size_t batch, bool with_gradients = false);
  /// Null outside `run` and `as_current`.
  static Probe* current();
  const Model& model() const { return model_; }

 protected:
  /// Does `work` with this as the calling thread's probe.
  void as_current(const std::function<void()>& work);
  /// The block that is running.
  const std::optional<size_t>& block() const { return block_; }
  /// Whether blocks that can travel do so. Gradients would keep every weight on the device.
  virtual bool sends_blocks() const { return repeats_blocks() || !at::GradMode::is_enabled(); }
  /// Puts the running block where this run needs it. Another run may have moved it.
  void bring_block() const;

  bool has_state(size_t site) const { return states_ != nullptr && states_->at(site).has_value(); }
  at::Tensor call_dense(const Use& use, const at::Tensor& input) const;

  /// Does work of quip's own inside the model's forward. An exception from it is a fault, which
  /// `run` rethrows unchanged even if the model catches it or wraps it in a traceback.
  void recording_fault(const std::function<void()>& work);
  void rethrow_fault() const;

 private:
  const Model& model_;
  const States* states_;
  std::optional<size_t> block_;
  bool is_away_ = false;
  std::exception_ptr fault_;
};

}  // namespace quip::model
