#include "model/tuning/sweep.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <memory>
#include <set>
#include <stdexcept>
#include <utility>

#include "base/exact_math.h"
#include "base/heap.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "model/calibration/coroutine.h"
#include "model/calibration/lockstep.h"
#include "model/calibration/spill.h"
#include "model/job/estimate.h"
#include "model/tuning/gradient_sums.h"
#include "model/tuning/taps.h"
#include "ops/workspaces.h"

namespace quip::model::tuning {
namespace {

/// How many of the first batches hold `wanted` tokens among all ranks, and call every site.
size_t batches_for(int64_t wanted, const Model& model, const Survey& survey) {
  std::set<size_t> unreached;
  for (const Calls& calls : survey.calls) {
    for (const auto& entry : calls) unreached.insert(entry.first);
  }
  size_t count = 0;
  for (int64_t tokens = 0;
       count < model.batch_count && (tokens * model.ranks.size() < wanted || !unreached.empty());
       ++count) {
    int64_t most = 0;
    for (const auto& [site, call] : survey.calls[count]) {
      most = std::max(most, call.tokens);
      unreached.erase(site);
    }
    tokens += most;
  }
  return count;
}

/// One batch on its way forward and back, which pauses before each block.
class Leg : public Taps {
 public:
  struct Shared {
    const Survey& survey;
    const Objective& objective;
    uint64_t seed;
    Shelf shelf;
    ops::Workspaces workspaces;
    size_t stack_bytes;
  };

  Leg(const Model& model, size_t batch, OnGradient on_gradient, const Settings& settings,
      Shared& shared)
      : Taps(model, std::move(on_gradient), settings),
        shared_(shared),
        coroutine_(shared.stack_bytes, model.first_device(), [this, batch] {
          backpropagate(batch, shared_.objective, shared_.seed);
          shared_.workspaces.release();
        }) {
    if (batch == 0) unchecked_ = shared.survey.calls.front();
  }

  /// Steps 0 to n - 1 go forward through the n blocks, and steps n to 2n - 1 back.
  void take_step(size_t step) {
    while (!coroutine_.finished() && next_step_ <= step) {
      InterruptScope::check();
      coroutine_.resume();
    }
  }

  bool enter_block(size_t block, at::TensorList inputs) override {
    for (const at::Tensor& input : inputs) {
      if (!is_going_back() && input.grad_fn() != nullptr) shared_.shelf.put(input);
    }
    next_step_ = is_going_back() ? 2 * model().blocks.count - 1 - block : block;
    shared_.workspaces.release();
    coroutine_.pause();
    return Taps::enter_block(block, inputs);
  }

  at::Tensor call(const Use& use, const at::Tensor& input) override {
    // Loose, because attention runs on other kernels under gradients.
    constexpr double kTolerance = 0.25;
    const auto surveyed =
        use.kind->is_observed() ? unchecked_.extract(use.site) : Calls::node_type();
    if (!surveyed.empty()) {
      const std::optional<Fingerprint>& seen = surveyed.mapped().input;
      TORCH_CHECK(!seen || seen->matches(checked_fingerprint(model(), 0, use, input), kTolerance),
                  "quip: the forward is random or keeps state");
    }
    return Taps::call(use, input);
  }

 private:
  Shared& shared_;
  size_t next_step_ = 0;
  /// The calls that are still to be compared with the survey's, which ran each batch alone.
  Calls unchecked_;
  /// Last, so that the body unwinds while the rest is alive.
  Coroutine coroutine_;
};

}  // namespace

void sweep(const Model& model, const Survey& survey, const Plan& plan, const Job& job,
           const Objective& objective, const SweepSettings& settings,
           const std::function<void(size_t site, const Swept& found)>& on_site) {
  const size_t few = batches_for(kGradientTokens, model, survey);
  const size_t batches = job.tuning || !is_language_model(model, survey) ? model.batch_count : few;
  GradientSums sums(model, survey, plan, settings, batches, job.options.work_folder());
  const auto add = [&](const Tap& tap, const at::Tensor& gradient) { sums.add(tap, gradient); };
  const Taps::Settings tapping{
      .by_blocks = settings.by_blocks, .keeps_input = [&](size_t batch, const Site& site) {
        if (site.is_stack()) return settings.forecasts;
        return batch < few && (settings.forecasts || (survey.is_partial && site.is_looked_up));
      }};
  const auto together = [&](const std::function<void()>& work) {
    try {
      model.ranks.together<std::exception, std::runtime_error>(work, "another rank's failed");
    } catch (const c10::ValueError& error) {
      // The ranks must all take the same fallback, which depends on the error's type.
      if (model.ranks.size() > 1) throw std::runtime_error(message_of(error));
      throw;
    }
  };
  const auto report = [&](size_t done, size_t total) {
    job.without_fallback([&] {
      job.options.progress()(
          {"gradients", static_cast<int64_t>(done), static_cast<int64_t>(total), {}});
    });
  };
  const auto hand_over = [&](std::optional<size_t> block) {
    for (const size_t site : survey.order) {
      const bool is_due = (settings.by_blocks ? survey.facts[site].block : std::nullopt) == block;
      if (!is_due || model.sites[site].stays_dense()) continue;
      job.without_fallback([&] { on_site(site, sums.finish(site)); });
    }
  };

  if (!settings.by_blocks) {
    together([&] {
      Taps taps(model, add, tapping);
      for (size_t batch = 0; batch < batches; ++batch) {
        report(batch, batches);
        release_free_memory();
        taps.backpropagate(batch, objective, job.options.seed());
      }
    });
    hand_over(std::nullopt);
    return report(batches, batches);
  }

  Leg::Shared shared{survey,
                     objective,
                     static_cast<uint64_t>(job.options.seed()),
                     Shelf(job.options.work_folder()),
                     ops::Workspaces(model.accelerators()),
                     stack_bytes_for(batches)};
  std::vector<std::unique_ptr<Leg>> legs;
  together([&] {
    TORCH_CHECK(batches <= Lockstep::kMaxBatches, "quip: too many batches to run side by side");
    start_team();
    for (size_t batch = 0; batch < batches; ++batch) {
      legs.push_back(std::make_unique<Leg>(model, batch, add, tapping, shared));
    }
  });
  const size_t steps = 2 * model.blocks.count;
  for (size_t step = 0; step < steps; ++step) {
    together([&] {
      report(step, steps);
      for (const auto& leg : legs) leg->take_step(step);
    });
    if (step >= model.blocks.count) hand_over(steps - 1 - step);
  }
  hand_over(std::nullopt);
  report(steps, steps);
}

}  // namespace quip::model::tuning
