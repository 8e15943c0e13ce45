#include "model/calibration/lockstep.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <exception>
#include <system_error>

#include "base/devices.h"
#include "base/exact_math.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "model/calibration/coroutine.h"
#include "model/calibration/spill.h"
#include "model/sites/probe.h"
#include "model/survey/operator_watch.h"
#include "model/survey/residual.h"

namespace quip::model {

/// One batch on its way through the model. A twin is a Run without states.
class Lockstep::Run : Probe {
 public:
  /// The call at which a run is paused.
  struct Paused {
    Use use;
    at::Tensor input;
    /// At a residual site: the layer's output, and the stream that it is added to, if known.
    at::Tensor output;
    at::Tensor stream;
  };

  Run(const Lockstep& owner, size_t batch, const States* states)
      : Probe(owner.model_, states),
        owner_(owner),
        coroutine_(stack_bytes_for(2 * owner.model_.batch_count), owner.model_.first_device(),
                   [this, batch] {
                     std::optional<Activations::Watch> watch;
                     if (owner_.job_.options.activation_bytes()) watch.emplace(activations);
                     std::optional<OperatorWatch> sums;
                     if (owner_.has_residuals_)
                       sums.emplace([this](const auto& op) { observe(op); });
                     run(batch);
                     settle();
                     owner_.workspaces_.release();
                   }) {}

  Activations activations;
  size_t bytes_in_memory = 0;

  /// Empty unless the run is paused.
  std::optional<size_t> site() const {
    return paused_.input.defined() ? std::optional(paused_.use.site) : std::nullopt;
  }
  const Paused& paused() const { return paused_; }
  bool finished() const { return coroutine_.finished(); }

  void resume() {
    InterruptScope::check();
    try {
      coroutine_.resume();
    } catch (const std::exception& error) {
      rethrow_fault();
      if (is_lack_of_memory(error)) throw;
      throw LockstepFailure("a batch failed when run beside the others (" +
                            first_line(message_of(error)) + ")");
    }
    rethrow_fault();
  }

 private:
  at::Tensor call(const Use& use, const at::Tensor& input) override {
    if (!use.kind->is_observed()) return Probe::call(use, input);
    const at::DisableRecordFunctionGuard unwatched;
    settle();
    if (!owner_.pending_.contains(use.site)) return Probe::call(use, input);
    paused_ = {use, input};
    // A residual site returns a provisional output, and pauses at the next operator.
    if (owner_.is_residual(use.site)) return paused_.output = Probe::call(use, input);
    pause();
    paused_ = {};
    return Probe::call(use, input);
  }

  void pause() {
    owner_.workspaces_.release();
    coroutine_.pause();
    bring_block();
  }

  void observe(const at::RecordFunction& op) {
    if (!paused_.output.defined() || error_ || computes_nothing(op)) return;
    try {
      paused_.stream = stream_of(op, paused_.output);
      settle();
    } catch (...) {
      error_ = std::current_exception();
    }
  }

  /// Makes the pause that a residual site put off, and then overwrites its provisional output.
  void settle() {
    if (error_) std::rethrow_exception(error_);
    if (!site()) return;
    const at::DisableRecordFunctionGuard unwatched;
    pause();
    const Paused late = std::exchange(paused_, {});
    if (!has_state(late.use.site)) return;
    late.output.detach().copy_(Probe::call(late.use, late.input).detach());
  }

  const Lockstep& owner_;
  Paused paused_;
  /// An exception that could not be thrown through an operator, and waits for the next layer.
  std::exception_ptr error_;
  /// Last, so that the body unwinds while the rest is alive.
  Coroutine coroutine_;
};

Lockstep::Lockstep(const Model& model, const Survey& survey, const Job& job, const States& states,
                   std::set<size_t> pending, TokenWeights weights)
    : model_(model),
      survey_(survey),
      job_(job),
      pending_(std::move(pending)),
      weights_(std::move(weights)),
      workspaces_(model.accelerators()) {
  has_residuals_ = std::ranges::any_of(pending_, [&](size_t site) { return is_residual(site); });
  together([&] {
    if (model.batch_count > kMaxBatches) {
      throw LockstepFailure(c10::str("there are ", model.batch_count, " batches, and at most ",
                                     kMaxBatches, " can run beside each other"));
    }
    try {
      start_team();
    } catch (const std::system_error& error) {
      throw LockstepFailure(error.what());
    }
  });
  for (size_t batch = 0; batch < model.batch_count; ++batch) {
    runs_.push_back(std::make_unique<Run>(*this, batch, &states));
    twins_.push_back(std::make_unique<Run>(*this, batch, /*states=*/nullptr));
  }
}

Lockstep::~Lockstep() = default;

void Lockstep::together(const std::function<void()>& work) const {
  model_.ranks.together<LockstepFailure>(work, "of what another rank's report says");
}

void Lockstep::resume(Run& run) {
  run.resume();
  const std::optional<int64_t>& limit = job_.options.activation_bytes();
  if (!limit) return;
  bytes_in_memory_ -= run.bytes_in_memory;
  run.bytes_in_memory =
      run.activations.keep_at_most(*limit - bytes_in_memory_, job_.options.work_folder());
  bytes_in_memory_ += run.bytes_in_memory;
}

std::optional<size_t> Lockstep::advance() {
  if (pending_.empty()) return std::nullopt;
  together([&] {
    for (const auto& run : runs_) {
      const std::optional<size_t> site = run->site();
      if (!site || !pending_.contains(*site)) resume(*run);
    }
  });
  const std::optional<size_t> site = choose_site();
  if (!site) return site;

  site_ = *site;
  waiting_.clear();
  together([&] {
    for (size_t batch = 0; batch < runs_.size(); ++batch) {
      if (runs_[batch]->site() != site_) continue;
      waiting_.push_back(batch);
      if (!bring_twin(batch) || model_.sites[site_].is_stack()) continue;
      routes_tokens_ |=
          twins_[batch]->paused().input.sizes() != runs_[batch]->paused().input.sizes();
    }
  });
  routes_tokens_ = model_.ranks.any(routes_tokens_);
  pending_.erase(site_);
  return site;
}

bool Lockstep::comes_before(size_t batch, size_t first, size_t second) const {
  const Calls& calls = survey_.calls[batch];
  return calls.contains(first) && calls.contains(second) &&
         calls.at(first).position < calls.at(second).position;
}

/// Where batches take different branches, a site waits for those that have yet to reach it.
std::optional<size_t> Lockstep::choose_site() const {
  const at::Tensor counts =
      at::zeros({static_cast<int64_t>(model_.sites.size())}, at::dtype(at::kLong));
  auto* paused = counts.data_ptr<int64_t>();
  for (const auto& run : runs_) {
    if (const auto site = run->site()) ++paused[*site];
  }
  model_.ranks.sum(counts);

  std::optional<size_t> first;
  for (size_t candidate = 0; candidate < model_.sites.size(); ++candidate) {
    if (paused[candidate] == 0) continue;
    if (!first) first = candidate;
    bool awaited = false;
    for (size_t batch = 0; batch < runs_.size(); ++batch) {
      const std::optional<size_t> site = runs_[batch]->site();
      awaited = awaited || (site && comes_before(batch, *site, candidate));
    }
    if (!model_.ranks.any(awaited)) return candidate;
  }
  return first;
}

bool Lockstep::is_residual(size_t site) const {
  return job_.recipe.residual && survey_.facts[site].is_residual;
}

/// Runs a batch's twin on to the chosen site. Returns false if the dense model does not go there.
bool Lockstep::bring_twin(size_t batch) {
  if (!survey_.calls[batch].contains(site_)) return false;
  Run& twin = *twins_[batch];
  const auto is_behind = [&] {
    const std::optional<size_t> now = twin.site();
    return now ? comes_before(batch, *now, site_) : !twin.finished();
  };
  while (is_behind()) resume(twin);
  return twin.site() == site_;
}

/// Whether the twin is at the chosen site. Its input there must be what the survey saw.
bool Lockstep::has_twin(size_t batch) const {
  const Run& twin = *twins_[batch];
  if (!survey_.calls[batch].contains(site_) || twin.site() != site_) return false;
  const std::optional<Fingerprint>& surveyed = survey_.calls[batch].at(site_).input;
  const Use& use = twin.paused().use;
  if (!surveyed) {
    // Padding need not be finite, but leaving it out is slower.
    if (!all_finite(twin.paused().input))
      checked_fingerprint(model_, batch, use, twin.paused().input);
    return true;
  }
  const RowView rows = use.kind->input_rows(twin.paused().input);
  const auto seen = Fingerprint::of(rows, model_.mask_for(batch, use, rows));
  if (surveyed->matches(seen)) return true;
  throw LockstepFailure(c10::str("batch ", model_.batch_numbers[batch], " gave layer '",
                                 model_.sites[site_].name,
                                 "' other inputs when run again, so the forward is random or "
                                 "keeps state"));
}

/// A router may pick other tokens than in the dense model, and by chance just as many.
bool Lockstep::is_routed(const at::Tensor& input) const {
  return routes_tokens_ && input.dim() == 2;
}

/// The twin's values minus the batch's own. Undefined if their tokens cannot be paired.
at::Tensor Lockstep::drift_of(size_t batch) const {
  if (job_.recipe.drift == 0) return {};
  const Run::Paused& own = runs_[batch]->paused();
  const Run::Paused& twin = twins_[batch]->paused();
  if (is_routed(twin.input) || twin.input.sizes() != own.input.sizes()) return {};

  const ExactMath exact;
  if (!is_residual(site_)) return twin.input - own.input;
  // A masked or banned output is infinite in both runs.
  const auto gap = [](const at::Tensor& wanted, const at::Tensor& got) {
    return (as_float32(wanted) - as_float32(got)).nan_to_num_(0, 0, 0);
  };
  at::Tensor drift = gap(twin.output, own.output);
  if (twin.stream.defined() && own.stream.defined()) drift += gap(twin.stream, own.stream);
  return drift;
}

/// Siblings share their moments, unless one of them measures its drift at its own outputs, or
/// weighs the tokens in its own way.
bool Lockstep::can_reuse_inputs() const {
  if (!summed_site_ || is_residual(*summed_site_) || is_residual(site_)) return false;
  const size_t summed = *summed_site_;
  if (weights_.has(summed) || weights_.has(site_)) return false;
  const auto survey_saw_both = [&](size_t batch) { return comes_before(batch, summed, site_); };
  return survey_.facts[summed].first_sibling == survey_.facts[site_].first_sibling &&
         summed_batches_ == waiting_ && std::ranges::all_of(waiting_, survey_saw_both);
}

const std::optional<rounding::Moments>& Lockstep::inputs() {
  const bool reuses = model_.ranks.all(can_reuse_inputs());
  if (!reuses) inputs_.reset();
  const at::Device device = model_.place_of_work(model_.sites[site_].device);
  rounding::Statistics statistics(is_residual(site_) ? rounding::DriftAt::kOutputs
                                                     : rounding::DriftAt::kInputs);
  together([&] {
    for (const size_t batch : waiting_) {
      InterruptScope::check();
      // Checked for a sibling too: a forward that keeps state may no longer share the tensor.
      const bool is_paired = has_twin(batch);
      if (reuses) continue;
      const Run::Paused& own = runs_[batch]->paused();
      const at::Tensor drift = is_paired ? drift_of(batch) : at::Tensor();
      const at::Tensor weights = is_routed(own.input) ? at::Tensor() : weights_.of(site_, batch);
      model_.add_call(statistics, batch, own.use, own.input.to(device), moved_to(device, drift),
                      moved_to(device, weights));
    }
  });
  if (reuses) return inputs_;
  summed_site_ = site_;
  summed_batches_ = waiting_;
  return inputs_ = std::move(statistics).finish(model_.ranks, model_.sites[site_].outline(device));
}

std::vector<RoutedRows> Lockstep::routed_inputs() {
  summed_site_.reset();
  inputs_.reset();
  const at::Device device = model_.place_of_work(model_.sites[site_].device);
  std::vector<RoutedRows> calls;
  together([&] {
    for (const size_t batch : waiting_) {
      const Run::Paused& own = runs_[batch]->paused();
      calls.emplace_back(model_, batch, own.use, own.input.to(device), weights_.of(site_, batch));
      if (!has_twin(batch) || job_.recipe.drift == 0) continue;
      const Run::Paused& twin = twins_[batch]->paused();
      calls.back().pair_with(*twin.use.kind->routing(), twin.input.to(device));
    }
  });
  return calls;
}

}  // namespace quip::model
