// Gives each layer the inputs that the already quantized layers produce, in time linear in depth
// and with no knowledge of the model.
//
// Every batch runs until it reaches a layer that is still to be quantized, and pauses there. When
// all have paused, one such layer is quantized from their inputs, and they go on through it. A twin
// of each batch runs through the dense layers, and says what the inputs should have been. At a
// layer that writes to a residual stream they pause a moment later, at the addition, so that the
// layer can cancel the stream's error too.
#pragma once

#include <quip/layer_state.h>
#include <quip/options.h>

#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <stdexcept>
#include <vector>

#include "model/sites/model.h"
#include "model/survey/survey.h"
#include "rounding/statistics.h"

namespace quip::model {

/// The model cannot be run in lockstep, for the reason given.
struct LockstepFailure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class Lockstep {
 public:
  /// Each batch takes two threads.
  static constexpr size_t kMaxBatches = 1024;

  /// The runs use the layers in `states` as the caller fills it.
  Lockstep(const Model& model, const Survey& survey, const States& states, std::set<size_t> pending,
           bool with_drift, const Options& options);
  ~Lockstep();

  /// Runs on to the next pending site, which the caller then quantizes. Empty at the end.
  std::optional<size_t> advance();
  /// That site's inputs, summed at this call. Empty if it got no token.
  const std::optional<rounding::Moments>& inputs();

 private:
  class Run;
  /// Tells a tensor from any other, and from itself after a write, without keeping its memory.
  using Identity =
      std::pair<c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl>, int64_t>;

  /// Does this rank's `work`. If that fails the lockstep on any rank, it throws on all.
  void together(const std::function<void()>& work) const;
  void resume(Run& run);
  bool comes_before(size_t batch, size_t first, size_t second) const;
  std::optional<size_t> choose_site() const;
  at::Tensor dense_input(size_t batch, size_t site);
  at::Tensor drift_of(size_t batch);

  const Model& model_;
  const Survey& survey_;
  const States& states_;
  std::set<size_t> pending_;
  bool with_drift_;
  /// The sites at which the runs pause late.
  std::set<size_t> residual_;
  const Options& options_;
  /// Of the paused runs' activations, under a limit.
  size_t bytes_in_memory_ = 0;
  /// The site last chosen, and the batches that are paused there.
  size_t site_ = 0;
  std::vector<size_t> waiting_;
  /// Whether some layer has been given another number of tokens than its twin.
  bool routes_ = false;
  std::optional<rounding::Moments> inputs_;
  std::optional<std::vector<Identity>> input_identities_;
  /// What the twins run with.
  States no_states_;
  std::vector<std::unique_ptr<Run>> runs_;
  std::vector<std::unique_ptr<Run>> twins_;
};

}  // namespace quip::model
