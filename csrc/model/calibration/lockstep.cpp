#include "model/calibration/lockstep.h"

#include <ATen/ATen.h>
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include <algorithm>
#include <exception>

#include "base/exact_math.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "kernels/layout.h"
#include "model/calibration/coroutine.h"
#include "model/calibration/spill.h"
#include "model/sites/probe.h"
#include "model/survey/operator_watch.h"
#include "model/survey/residual.h"
#include "options/recipe.h"

namespace quip::model {
namespace {

/// A new thread starts on the default stream, where it would race with the caller's.
c10::Stream current_stream(const Model& model) {
  const at::Device device = model.sites.front().weight.device();
  return c10::impl::VirtualGuardImpl(device.type()).getStream(device);
}

}  // namespace

/// One batch on its way through the model.
class Lockstep::Run : StateProbe {
 public:
  Run(const Lockstep& owner, size_t batch, bool dense)
      : StateProbe(owner.model_, dense ? owner.no_states_ : owner.states_),
        owner_(owner),
        coroutine_([this, batch, stream = current_stream(owner.model_)] {
          const c10::StreamGuard guard(stream);
          std::optional<Activations::Watch> watch;
          if (owner_.options_.activation_bytes()) watch.emplace(activations);
          std::optional<OperatorWatch> sums;
          if (!owner_.residual_.empty()) sums.emplace([this](const auto& call) { observe(call); });
          run(owner_.model_, batch);
          settle();
        }) {}

  Activations activations;
  size_t bytes_in_memory = 0;

  /// Where it is paused, if it is.
  std::optional<size_t> site() const { return call_.site; }
  const at::Tensor& input() const { return call_.input; }
  /// At a residual site: the dense layer's output, and what that is about to be added to, if known.
  const at::Tensor& output() const { return call_.output; }
  const at::Tensor& stream() const { return call_.stream; }
  bool finished() const { return coroutine_.finished(); }

  void resume() {
    InterruptScope::check();
    try {
      coroutine_.resume();
    } catch (const std::exception& error) {
      throw LockstepFailure("a batch failed when run beside the others (" +
                            first_line(message_of(error)) + ")");
    }
  }

 private:
  struct PendingCall {
    std::optional<size_t> site;
    at::Tensor input;
    at::Tensor output;
    at::Tensor stream;
  };

  at::Tensor linear(size_t site, const at::Tensor& input) override {
    const at::DisableRecordFunctionGuard unwatched;
    settle();
    if (!owner_.pending_.contains(site)) return StateProbe::linear(site, input);
    call_ = {site, input};
    if (owner_.residual_.contains(site)) return call_.output = StateProbe::linear(site, input);
    coroutine_.pause();
    call_ = {};
    return StateProbe::linear(site, input);
  }

  void observe(const at::RecordFunction& call) {
    if (!call_.output.defined() || error_ || computes_nothing(call)) return;
    try {
      call_.stream = stream_of(call, call_.output);
      settle();
    } catch (...) {
      error_ = std::current_exception();
    }
  }

  /// Makes the pause that a residual site has put off, and then gives its output the right values.
  void settle() {
    if (error_) std::rethrow_exception(error_);
    if (!call_.site) return;
    const size_t site = *call_.site;
    const at::DisableRecordFunctionGuard unwatched;
    coroutine_.pause();
    const PendingCall call = std::exchange(call_, {});
    if (has_state(site)) call.output.detach().copy_(StateProbe::linear(site, call.input).detach());
  }

  const Lockstep& owner_;
  PendingCall call_;
  /// What could not be thrown through an operator, and waits for the next layer.
  std::exception_ptr error_;
  /// Last, so that the body unwinds while the rest is alive.
  Coroutine coroutine_;
};

Lockstep::Lockstep(const Model& model, const Survey& survey, const States& states,
                   std::set<size_t> pending, bool with_drift, const Options& options)
    : model_(model),
      survey_(survey),
      states_(states),
      pending_(std::move(pending)),
      with_drift_(with_drift),
      options_(options),
      no_states_(states.size()) {
  if (with_drift && resolve(options, kernels::kMinBits).residual) {
    for (const size_t site : pending_) {
      if (survey.residual[site]) residual_.insert(site);
    }
  }
  together([&] {
    if (model.batch_count <= kMaxBatches) return;
    throw LockstepFailure(c10::str("there are ", model.batch_count, " batches, and at most ",
                                   kMaxBatches, " can run beside each other"));
  });
  for (size_t batch = 0; batch < model.batch_count; ++batch) {
    runs_.push_back(std::make_unique<Run>(*this, batch, /*dense=*/false));
    twins_.push_back(std::make_unique<Run>(*this, batch, /*dense=*/true));
  }
}

Lockstep::~Lockstep() = default;

void Lockstep::together(const std::function<void()>& work) const {
  try {
    work();
  } catch (const LockstepFailure&) {
    model_.ranks.any(true);
    throw;
  }
  if (model_.ranks.any(false)) throw LockstepFailure("of what another rank's report says");
}

void Lockstep::resume(Run& run) {
  run.resume();
  const std::optional<int64_t>& limit = options_.activation_bytes();
  if (!limit) return;
  const std::optional<std::string>& folder = options_.work_folder();
  bytes_in_memory_ -= run.bytes_in_memory;
  run.bytes_in_memory = run.activations.keep_at_most(
      *limit - bytes_in_memory_,
      folder ? std::filesystem::path(*folder) : std::filesystem::temp_directory_path());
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
      const at::Tensor dense = dense_input(batch, site_);
      routes_ = routes_ || (dense.defined() && dense.sizes() != runs_[batch]->input().sizes());
    }
  });
  routes_ = model_.ranks.any(routes_);
  pending_.erase(site_);
  return site;
}

bool Lockstep::comes_before(size_t batch, size_t first, size_t second) const {
  const std::map<size_t, Call>& calls = survey_.calls[batch];
  return calls.contains(first) && calls.contains(second) &&
         calls.at(first).position < calls.at(second).position;
}

/// Where batches take different branches, a site waits for those that have yet to reach it.
std::optional<size_t> Lockstep::choose_site() const {
  const at::Tensor counts = at::zeros({static_cast<int64_t>(states_.size())}, at::dtype(at::kLong));
  auto* paused = counts.data_ptr<int64_t>();
  for (const auto& run : runs_) {
    if (const auto site = run->site()) ++paused[*site];
  }
  model_.ranks.sum(counts);

  std::optional<size_t> first;
  for (size_t candidate = 0; candidate < states_.size(); ++candidate) {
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

/// Brings a batch's twin to `site`, and gives its input. Undefined if it does not get there.
at::Tensor Lockstep::dense_input(size_t batch, size_t site) {
  if (!survey_.calls[batch].contains(site)) return {};
  Run& twin = *twins_[batch];
  const auto is_behind = [&] {
    const std::optional<size_t> now = twin.site();
    return now ? comes_before(batch, *now, site) : !twin.finished();
  };
  while (is_behind()) resume(twin);
  return twin.site() == site ? twin.input() : at::Tensor();
}

/// The twin's values at the chosen site less the batch's own, unless their tokens cannot be paired.
at::Tensor Lockstep::drift_of(size_t batch) {
  const at::Tensor dense = dense_input(batch, site_);
  if (!dense.defined()) return {};
  if (!survey_.calls[batch].at(site_).input.matches(Fingerprint(model_.tokens(batch, dense)))) {
    throw LockstepFailure(c10::str("batch ", model_.numbers[batch], " gave layer '",
                                   model_.sites[site_].name,
                                   "' other inputs when run again, so the forward is random or "
                                   "keeps state"));
  }
  const Run& run = *runs_[batch];
  const Run& twin = *twins_[batch];
  // A router may pick other tokens than in the dense model, and by chance just as many.
  const bool picked = routes_ && dense.dim() == 2;
  if (!with_drift_ || picked || dense.sizes() != run.input().sizes()) return {};

  const ExactMath exact;
  if (!residual_.contains(site_)) return model_.tokens(batch, dense - run.input());
  // A mask or a banned output is infinite in both.
  const auto gap = [](const at::Tensor& wanted, const at::Tensor& got) {
    return (wanted.to(at::kFloat) - got.to(at::kFloat)).nan_to_num_(0, 0, 0);
  };
  at::Tensor drift = gap(twin.output(), run.output());
  if (twin.stream().defined() && run.stream().defined()) drift += gap(twin.stream(), run.stream());
  return model_.tokens(batch, drift);
}

const std::optional<rounding::Moments>& Lockstep::inputs() {
  std::vector<Identity> identities;
  for (const size_t batch : waiting_) {
    const at::Tensor& input = runs_[batch]->input();
    // A tensor made in inference mode counts no writes, so it never equals another.
    identities.emplace_back(
        input.is_inference() ? at::empty({0}).getIntrusivePtr() : input.getIntrusivePtr(),
        input.is_inference() ? 0 : input._version());
  }
  // Siblings such as q, k and v are given one tensor, and share its moments.
  const bool residual = residual_.contains(site_);
  if (!residual && model_.ranks.all(identities == input_identities_)) return inputs_;
  input_identities_ = std::move(identities);
  // A drift at the outputs is this layer's alone.
  if (residual) input_identities_.reset();

  inputs_.reset();
  rounding::Statistics statistics(residual ? rounding::DriftAt::kOutputs
                                           : rounding::DriftAt::kInputs);
  together([&] {
    for (const size_t batch : waiting_) {
      InterruptScope::check();
      statistics.add(model_.tokens(batch, runs_[batch]->input()), drift_of(batch));
    }
  });
  return inputs_ = std::move(statistics).finish(model_.ranks, model_.sites[site_].weight);
}

}  // namespace quip::model
