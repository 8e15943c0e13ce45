// The lockstep gives each layer the inputs that the already quantized layers produce, in time
// linear in depth and with no knowledge of the model.
//
// Every batch runs until it reaches a layer that is still to be quantized, and pauses there. When
// all have paused, that layer is quantized from their inputs, and they go on through it. Each batch
// has a twin: the same batch, run through the dense layers, which shows what the inputs should have
// been. The difference is the drift. At a layer that writes to a residual stream, both pause a
// moment later, at the addition, so that the layer can cancel the stream's drift too.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <stdexcept>
#include <vector>

#include "model/sites/routed_rows.h"
#include "model/survey/survey.h"
#include "ops/workspaces.h"
#include "options/recipe.h"

namespace quip::model {

/// The model cannot run in lockstep, though it may still run one batch at a time. Lack of memory
/// and errors of quip's own operators are never reported as this.
struct LockstepFailure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class Lockstep {
 public:
  /// Each batch takes two threads.
  static constexpr size_t kMaxBatches = 1024;

  /// The batches pause at each site in `pending`, and use `states` as the caller fills it.
  Lockstep(const Model& model, const Survey& survey, const Job& job, const States& states,
           std::set<size_t> pending, TokenWeights weights = {});
  ~Lockstep();

  /// Runs on to the next pending site, which the caller then quantizes. Empty at the end.
  std::optional<size_t> advance();
  /// Sums that site's inputs. Empty if it got no token.
  const std::optional<rounding::Moments>& inputs();
  /// For a stack instead: the call of each batch that has come to it. They hold until `advance`.
  std::vector<RoutedRows> routed_inputs();

 private:
  class Run;

  /// Does this rank's `work`. A LockstepFailure on any rank is thrown on all of them.
  void together(const std::function<void()>& work) const;
  void resume(Run& run);
  bool comes_before(size_t batch, size_t first, size_t second) const;
  std::optional<size_t> choose_site() const;
  bool is_residual(size_t site) const;
  bool bring_twin(size_t batch);
  bool has_twin(size_t batch) const;
  at::Tensor drift_of(size_t batch) const;
  bool is_routed(const at::Tensor& input) const;
  bool can_reuse_inputs() const;

  const Model& model_;
  const Survey& survey_;
  const Job& job_;
  std::set<size_t> pending_;
  TokenWeights weights_;
  ops::Workspaces workspaces_;
  bool has_residuals_ = false;
  /// The paused runs' activations that count against the option activation_bytes.
  size_t bytes_in_memory_ = 0;
  /// The site last chosen, and the batches that are paused there.
  size_t site_ = 0;
  std::vector<size_t> waiting_;
  /// Whether some layer got another number of tokens than its twin, as behind a router whose
  /// experts are layers of their own.
  bool routes_tokens_ = false;
  /// The moments last summed, with their site and batches.
  std::optional<rounding::Moments> inputs_;
  std::optional<size_t> summed_site_;
  std::vector<size_t> summed_batches_;
  std::vector<std::unique_ptr<Run>> runs_;
  std::vector<std::unique_ptr<Run>> twins_;
};

}  // namespace quip::model
