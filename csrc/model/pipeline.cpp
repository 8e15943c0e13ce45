#include "model/pipeline.h"

#include <ATen/CPUGeneratorImpl.h>
#include <c10/util/ScopeExit.h>

#include <algorithm>
#include <cmath>
#include <mutex>
#include <numeric>

#include "kernels/layout.h"
#include "model/job/estimate.h"
#include "model/job/identity.h"
#include "model/job/ranks_guard.h"
#include "model/sites/plan.h"
#include "model/survey/survey.h"
#include "model/tuning/budget.h"
#include "model/tuning/distill.h"
#include "model/tuning/sensitivity.h"
#include "options/recipe.h"

namespace quip::model {
namespace {

/// A forward may draw random numbers even in evaluation mode.
auto keep_global_random_state() {
  at::Generator generator = at::detail::getDefaultCPUGenerator();
  const std::lock_guard lock(generator.mutex());
  return c10::make_scope_exit([generator, state = generator.get_state()]() mutable {
    const std::lock_guard restoring(generator.mutex());
    generator.set_state(state);
  });
}

std::vector<size_t> indices(size_t first, size_t last) {
  std::vector<size_t> result(last - first);
  std::iota(result.begin(), result.end(), first);
  return result;
}

/// Leaves the model this rank's share of the batches to fit to, and after them the held-out ones,
/// whose indices it gives.
std::vector<size_t> divide_batches(Model& model, const Options& options) {
  constexpr size_t kOneIn = 8;
  const size_t total = model.batch_count;
  const size_t usual = options.recipe() == "best" ? std::max<size_t>(1, total / kOneIn) : 0;
  const size_t held = options.held_out().value_or(usual);
  TORCH_CHECK_VALUE(held < total, "quip: batches must hold more than the ", held,
                    " that are held out, got ", total);
  const auto fitted = static_cast<int64_t>(total - held);
  TORCH_CHECK_VALUE(fitted >= model.ranks.size(), "quip: batches must hold one for each of the ",
                    model.ranks.size(), " ranks, got ", fitted);

  const auto [first, last] = model.ranks.share_of(fitted);
  std::vector<size_t> chosen = indices(first, last);
  for (const size_t batch : indices(fitted, total)) chosen.push_back(batch);
  if (!model.masks.empty()) {
    const std::vector<at::Tensor> masks = std::exchange(model.masks, {});
    for (const size_t batch : chosen) model.masks.push_back(masks[batch]);
  }
  model.run = [run = std::move(model.run), chosen](size_t batch) { return run(chosen[batch]); };
  model.batch_count = last - first;
  model.numbers = chosen;
  return indices(model.batch_count, chosen.size());
}

/// Ranks that differ would sum tensors that do not match.
void require_one_job(const Model& model, const Options& options) {
  const auto require_same = [&](int64_t value, const char* what) {
    TORCH_CHECK_VALUE(model.ranks.all(model.ranks.sum(value) == value * model.ranks.size()),
                      "quip: every rank must have the same ", what, ", got differences");
  };
  require_same(checksum_of(model), "model");
  require_same(checksum_of(options), "options");
  require_same(int64_t{options.work_folder().has_value()}, "use of work_folder");
  require_same(static_cast<int64_t>(model.batch_count), "number of batches");
}

/// Before the trial, which takes minutes, refuses a size that the codes alone would exceed.
void check_size(const Model& model, const Survey& survey, int64_t size) {
  int64_t least = 0;
  for (const size_t site : survey.order) {
    if (!model.sites[site].dense_reason.empty()) continue;
    least += model.sites[site].weight.numel() * kernels::kMinBits / 8;
  }
  TORCH_CHECK_VALUE(size > least, "quip: size must be more than ", least,
                    " bytes, which 2 bits a weight take, got ", size);
}

/// Quantizes the model once on trial, and moves bits to the layers whose error cost most.
std::vector<int64_t> widths_in_budget(Model& model, const Survey& survey,
                                      const std::vector<Width>& asked,
                                      const tuning::Objective& objective, const Options& options) {
  if (const std::optional<int64_t>& size = options.size()) check_size(model, survey, *size);
  std::vector<int64_t> bits = rounded_down(asked);
  // Drift correction would blame a layer for the error that it cancels.
  const States trial =
      calibrate(model, survey, bits, {}, Options(options).drift(0).residual(false), nullptr).states;
  const std::vector<double> costs =
      tuning::costs(model, objective, trial, indices(0, model.batch_count), options);

  std::vector<tuning::Candidate> candidates;
  double budget = 0;
  for (size_t site = 0; site < trial.size(); ++site) {
    if (const std::optional<LayerState>& state = trial[site]) {
      candidates.push_back(
          {.bits = bits[site],
           .bytes = state->bytes(),
           .bytes_per_bit = state->tensors[LayerState::kCodes].numel() / bits[site],
           .cost = std::isfinite(costs[site]) ? costs[site] : 0,
           .fixed = asked[site].named});
      budget += candidates.back().bytes_at(asked[site].bits);
    }
  }
  if (const std::optional<int64_t>& size = options.size()) budget = static_cast<double>(*size);
  const std::vector<int64_t> chosen = tuning::spend(candidates, budget);
  for (size_t site = 0, next = 0; site < trial.size(); ++site) {
    if (trial[site]) bits[site] = chosen[next++];
  }
  return bits;
}

void report_costs(const Model& model, const std::vector<double>& costs, Report& report) {
  for (size_t site = 0; site < costs.size(); ++site) {
    const auto row = std::ranges::find(report.layers, model.sites[site].name, &LayerReport::name);
    if (row != report.layers.end() && row->quantized()) row->cost = costs[site];
  }
}

Outcome run_stages(Model& model, const Options& options) {
  options.validate();
  TORCH_CHECK_VALUE(model.batch_count > 0, "quip: batches must hold at least one batch, got none");
  model.ranks = {options.collective().get()};
  if (model.ranks.size() > 1) require_one_job(model, options);
  const std::vector<size_t> held_out = divide_batches(model, options);
  require_a_site(model.sites);
  exclude_sites(model.sites, options);
  require_a_site(model.sites);

  std::unique_ptr<WorkFolder> folder;
  if (options.work_folder()) folder = std::make_unique<WorkFolder>(model, options);

  const auto restore_random_state = keep_global_random_state();
  const bool best = options.recipe() == "best";
  const bool budgeted = Job(options).has_budget;
  tuning::Objective objective(model, options.loss());
  if (best || budgeted) {
    objective.check(0);
    tuning::require_gradient(model, objective);
  }
  for (const size_t batch : held_out) objective.check(batch);

  const Survey found = survey(model, options.progress(), [&](const FirstBatch& batch) {
    options.progress()({"estimate", 0, 0, estimate(model, batch, options)});
  });
  if (folder) folder->check_batches(found);
  const std::vector<Width> asked = choose_widths(model.sites, found.order, options);
  const std::vector<int64_t> bits =
      budgeted ? widths_in_budget(model, found, asked, objective, options) : rounded_down(asked);
  const bool two_sided = resolve(options, kernels::kMinBits).two_sided;
  Outcome outcome =
      calibrate(model, found, bits,
                two_sided ? tuning::output_hessians(model, found.order, objective, options)
                          : std::vector<at::Tensor>(),
                options, folder.get());
  if (found.padding_kept) {
    outcome.report.notes.emplace_back(
        "No layer's input had the shape of attention_mask, so padding was taken for real tokens.");
  }
  if (held_out.empty()) return outcome;

  Quality& quality = outcome.report.held_out.emplace(objective.judge(outcome.states, held_out));
  if (best) {
    outcome.report.tuning =
        tuning::distill(model, objective, held_out, options, outcome.states, quality);
  }
  if (best || budgeted) {
    report_costs(model, tuning::costs(model, objective, outcome.states, held_out, options),
                 outcome.report);
  }
  return outcome;
}

}  // namespace

Outcome quantize(Model& model, Options options) {
  if (!options.progress()) options.progress([](const Progress&) {});
  if (!options.collective()) return run_stages(model, options);

  const auto ranks = std::make_shared<RanksGuard>(options.collective());
  auto announce = c10::make_scope_exit([&] { ranks->announce_failure(); });
  Outcome outcome = run_stages(model, options.collective(ranks));
  // No rank changes its model unless all do.
  model.ranks.any(false);
  announce.release();
  return outcome;
}

}  // namespace quip::model
