// Finds the loss's gradient at each call of a site.
#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "model/tuning/objective.h"

namespace quip::model::tuning {

/// A call of a site, as the backward pass comes to it.
struct Tap {
  size_t batch;
  Use use;
  /// The indices of a look-up. For another call, its input if the taps keep those.
  at::Tensor input;
};

/// Runs the dense model, and taps a call by adding a zero that requires a gradient to its output.
class Taps : public Probe {
 public:
  /// `gradient` has a row per token. It may be overwritten, and is dropped afterwards, so that few
  /// are in memory at once.
  using OnGradient = std::function<void(const Tap& tap, const at::Tensor& gradient)>;

  struct Settings {
    /// Whether each block is run again when the backward pass comes to it.
    bool by_blocks = false;
    /// Whether a call's input is kept for its gradient. Unset for none.
    std::function<bool(size_t batch, const Site& site)> keeps_input;
    /// Without them, the gradient is that at the outputs of each site that may be quantized. With
    /// them, it is the slope along each quantized site's error, one number per token.
    const States* states = nullptr;
  };

  Taps(const Model& model, OnGradient on_gradient, const Settings& settings);

  /// The labels that it draws depend only on `seed` and the batch's number.
  void backpropagate(size_t batch, const Objective& objective, uint64_t seed);

  at::Tensor call(const Use& use, const at::Tensor& input) override;
  bool repeats_blocks() const override { return settings_.by_blocks; }

 protected:
  bool is_going_back() const { return is_going_back_; }

 private:
  OnGradient on_gradient_;
  Settings settings_;
  size_t batch_ = 0;
  bool is_going_back_ = false;
  std::vector<at::Tensor> zeros_;
  std::shared_ptr<std::mutex> mutex_ = std::make_shared<std::mutex>();
};

/// Calls `work(true)` if the model has blocks. If it has none, or they cannot be run twice, it
/// calls `work(false)`.
void by_blocks_if_possible(const Model& model, const std::function<void(bool by_blocks)>& work);

}  // namespace quip::model::tuning
