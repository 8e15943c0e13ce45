#include "model/pipeline.h"

#include <ATen/ATen.h>
#include <c10/util/ScopeExit.h>
#include <quip/ops.h>

#include <algorithm>
#include <numeric>
#include <utility>

#include "base/message.h"
#include "base/modes.h"
#include "format/crc32.h"
#include "model/job/estimate.h"
#include "model/job/large_tensors.h"
#include "model/job/ranks_guard.h"
#include "model/job/selection.h"
#include "model/tuning/distill.h"
#include "model/tuning/guidance.h"
#include "model/tuning/sensitivity.h"

namespace quip::model {
namespace {

std::vector<size_t> indices(size_t first, size_t last) {
  std::vector<size_t> result(last - first);
  std::iota(result.begin(), result.end(), first);
  return result;
}

/// Renumbers the model's batches: first this rank's share of those to fit to, then those that
/// only tune, and last the held-out ones. Returns the new indices of the held-out batches.
std::vector<size_t> divide_batches(Model& model, const Job& job) {
  const size_t total = model.batch_count;
  const size_t held = job.held_out(total);
  TORCH_CHECK_VALUE(held < total, "quip: batches must hold more than the ", held,
                    " that are held out, got ", total);
  const size_t only_tuning = job.tuning ? job.tuning->own_batches : 0;
  TORCH_CHECK_VALUE(only_tuning < total - held, "quip: tune_batches must be fewer than the ",
                    total - held, " batches that are not held out, got ", only_tuning);
  const auto fitted = static_cast<int64_t>(total - held - only_tuning);
  TORCH_CHECK_VALUE(fitted >= model.ranks.size(), "quip: batches must hold one for each of the ",
                    model.ranks.size(), " ranks, got ", fitted);

  // Dealt in turn, so that the ranks' first batches, which give the gradients, are those that one
  // process would take.
  std::vector<size_t> chosen;
  for (int64_t batch = model.ranks.rank(); batch < fitted; batch += model.ranks.size()) {
    chosen.push_back(batch);
  }
  model.batch_count = chosen.size();
  for (const size_t batch : indices(fitted, total)) chosen.push_back(batch);
  if (!model.masks.empty()) {
    const std::vector<Masks> masks = std::exchange(model.masks, {});
    for (const size_t batch : chosen) model.masks.push_back(masks[batch]);
  }
  model.run = [run = std::move(model.run), chosen](size_t batch) { return run(chosen[batch]); };
  model.batch_numbers = chosen;
  return indices(model.batch_count + only_tuning, chosen.size());
}

/// Ranks that differ would sum tensors that do not match.
void require_one_job(const Model& model, const Job& job) {
  const auto require_same = [&](int64_t value, const char* what) {
    TORCH_CHECK_VALUE(model.ranks.all(model.ranks.sum(value) == value * model.ranks.size()),
                      "quip: every rank must have the same ", what, ", got differences");
  };
  require_same(model.checksum(), "model");
  require_same(format::crc32(job.describe()), "options");
  require_same(int64_t{job.options.work_folder().has_value()}, "use of work_folder");
  require_same(static_cast<int64_t>(model.batch_count), "number of batches");
  require_same(static_cast<int64_t>(model.blocks.count), "blocks");
}

/// Launches a kernel on each device, so that one without any fails before the first batch.
void require_kernels(const Model& model) {
  for (const at::Device device : model.accelerators()) {
    try {
      pack(at::zeros({1, 1}, at::device(device).dtype(at::kByte)), /*bits=*/2).cpu();
    } catch (const std::exception& error) {
      if (is_lack_of_memory(error)) throw;
      TORCH_CHECK_VALUE(false,
                        "quip: ", device == model.work_device ? "device" : "a layer's device",
                        " must be one that quip's kernels run on, got '", device,
                        "': ", without_prefix(first_line(message_of(error))));
    }
  }
}

void report_costs(const Model& model, const std::vector<double>& costs, Report& report) {
  for (size_t site = 0; site < costs.size(); ++site) {
    const auto row = std::ranges::find(report.layers, model.sites[site].name, &LayerReport::name);
    if (row != report.layers.end() && row->quantized()) row->cost = costs[site];
  }
}

/// All that needs no batch to run. Returns the held-out batches.
std::vector<size_t> prepare(Model& model, const Job& job) {
  TORCH_CHECK_VALUE(model.batch_count > 0, "quip: batches must hold at least one batch, got none");
  model.ranks = {job.options.collective().get()};
  if (model.ranks.size() > 1) require_one_job(model, job);
  std::vector<size_t> held_out = divide_batches(model, job);
  require_a_site(model.sites);
  exclude_sites(model.sites, job.options);
  require_a_site(model.sites);
  model.work_device = job.device;
  require_kernels(model);
  // A name without an index means the caller's current device, which other threads do not share.
  if (job.device) model.work_device = at::empty({0}, *job.device).device();
  return held_out;
}

Plan plan_sites(Model& model, Survey& found, const Job& job) {
  select_tables(model.sites, found, job.options);
  Plan plan = make_plan(model.sites, found, job);
  exclude_growing(model.sites, found, plan, job);
  return plan;
}

Outcome run_stages(Model& model, const Job& job) {
  const Options& options = job.options;
  const std::vector<size_t> held_out = prepare(model, job);
  std::unique_ptr<WorkFolder> folder;
  if (options.work_folder()) folder = std::make_unique<WorkFolder>(model, job);

  const auto restore_random_state = keep_global_random_state();
  tuning::Objective objective(model, options.loss());
  if (job.needs_gradients()) {
    objective.check(0);
    tuning::require_gradient(model, objective);
  }
  for (const size_t batch : held_out) objective.check(batch);

  Survey found = survey(model, job.recipe.residual, options.progress(), [&](const Survey& first) {
    options.progress()({"estimate", 0, 0, estimate_memory(model, first, job)});
  });
  if (folder) folder->check_batches(model, found);
  Plan plan = plan_sites(model, found, job);
  std::vector<std::string> notes;
  if (model.blocks.bring && model.work_device) {
    if (const std::string obstacle = try_travel(model, found); !obstacle.empty()) {
      notes.push_back(c10::str("Only the layers' products ran on ", *model.work_device,
                               ", because a block failed there (", obstacle, ")."));
    }
  }
  Guidance guidance = tuning::guide(model, found, job, objective, folder.get(), plan, notes);
  Outcome outcome = calibrate(model, found, plan, job, std::move(guidance), folder.get());
  outcome.report.notes.insert(outcome.report.notes.end(), notes.begin(), notes.end());
  if (found.padding_kept) {
    outcome.report.notes.emplace_back(
        "No layer's input had the shape of the mask, so padding was taken for real tokens.");
  }
  if (std::ranges::any_of(model.masks, &Masks::is_ambiguous)) {
    outcome.report.notes.emplace_back(
        "Masks of one shape differ, so only what all of them mark was left out as padding.");
  }
  if (held_out.empty()) return outcome;

  if (job.tuning) objective.keep(held_out);
  Quality& quality = outcome.report.held_out.emplace(objective.judge(outcome.states, held_out));
  if (job.tuning) {
    outcome.report.tuning = tuning::distill(model, found, plan, job, objective, held_out,
                                            folder.get(), outcome.states, quality);
  }
  if (job.has_budget || job.tuning) {
    report_costs(model, tuning::costs(model, objective, outcome.states, held_out, job),
                 outcome.report);
  }
  return outcome;
}

}  // namespace

Outcome quantize(Model& model, Options options) {
  const RecycledMemory recycled;
  if (!options.collective()) return run_stages(model, Job(std::move(options)));

  const auto ranks = std::make_shared<RanksGuard>(options.collective());
  auto announce = c10::make_scope_exit([&] { ranks->announce_failure(); });
  Outcome outcome = run_stages(model, Job(options.collective(ranks)));
  // No rank changes its model unless all do.
  model.ranks.barrier();
  announce.release();
  return outcome;
}

Report preview(Model& model, Options options, int64_t stretch) {
  const Job job(std::move(options));
  prepare(model, job);
  const size_t batch_count = std::exchange(model.batch_count, 1);
  Survey found = survey(model, /*finds_residuals=*/false, [](const Progress&) {});
  model.batch_count = batch_count;
  for (auto& entry : found.calls.front()) entry.second.input_bytes *= stretch;
  // Other batches may reach these, such as rare experts that are layers of their own.
  for (size_t site = 0; site < model.sites.size(); ++site) {
    if (model.sites[site].role == Role::kLinear && !model.sites[site].stays_dense() &&
        !found.calls.front().contains(site))
      found.order.insert(found.order.begin(), site);
  }
  const Plan plan = plan_sites(model, found, job);

  Report report{.layers = {}, .notes = {estimate_memory(model, found, job)}};
  for (size_t index = 0; index < model.sites.size(); ++index) {
    const Site& site = model.sites[index];
    LayerReport& row = report.layers.emplace_back(dense_row(site));
    if (site.stays_dense() || plan[index].bits == 0) continue;
    const SitePlan& entry = plan[index];
    row.bits = entry.bits;
    const double extra_bits = entry.asked_bits - static_cast<double>(entry.bits);
    row.bytes = entry.stored_bytes(site, job) +
                static_cast<int64_t>(extra_bits * static_cast<double>(row.weights()) / 8);
  }
  return report;
}

}  // namespace quip::model
