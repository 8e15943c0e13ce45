#include "model/tuning/guidance.h"

#include <algorithm>
#include <cmath>
#include <memory>

#include "base/message.h"
#include "model/job/estimate.h"
#include "model/tuning/findings.h"
#include "model/tuning/taps.h"
#include "model/tuning/widths.h"

namespace quip::model::tuning {
namespace {

/// Why a job that did not ask for gradients does not try them.
struct Obstacle : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// Throws an Obstacle if a backward pass through the whole model would take too much memory.
void require_room(const Model& model, const Survey& survey, const Job& job) {
  const auto is_elsewhere = [](const Site& site) { return site.load != nullptr; };
  if (model.blocks.count == 0 && std::ranges::any_of(model.sites, is_elsewhere)) {
    throw Obstacle("a backward pass would hold every offloaded weight");
  }
  const auto check = [&] {
    for (const Calls& calls : survey.calls) {
      const double bytes = backward_bytes(model, calls);
      if (bytes <= most_unasked_backward_bytes(job.options)) continue;
      throw Obstacle(c10::str("a backward pass would take about ", std::ceil(bytes / 1e8) / 10,
                              " GB, as the model has no blocks that can be run twice; use shorter "
                              "batches and no key-value cache, or set guided=true"));
    }
  };
  model.ranks.together<Obstacle>(check, "of what another rank's report says");
}

/// A vector for each batch of the sweep, and then one for all later batches. Empty for equal ones.
std::vector<at::Tensor> token_weights(const Ranks& ranks, std::vector<at::Tensor> weights) {
  // Less than 1, because a few tokens would otherwise carry a layer's whole Hessian.
  constexpr double kPower = 0.5;
  const at::Tensor totals = at::zeros({2}, at::kDouble);
  for (at::Tensor& of_batch : weights) {
    if (!of_batch.defined()) continue;
    of_batch = of_batch.pow(kPower);
    totals.add_(at::tensor({of_batch.sum().item<double>(), static_cast<double>(of_batch.size(0))},
                           at::kDouble));
  }
  ranks.sum(totals);
  const auto mean = (totals[0] / totals[1]).item<double>();
  if (!std::isnormal(static_cast<float>(mean))) return {};
  std::vector<at::Tensor> alike;
  for (const at::Tensor& of_batch : weights) {
    if (!of_batch.defined()) continue;
    of_batch.div_(mean).add_(kLeastTokenWeight);
    if (alike.empty() || of_batch.sizes() == alike.front().sizes()) alike.push_back(of_batch);
  }
  // All that carries over to other batches is that a text's first tokens draw much attention.
  constexpr int64_t kOpeningTokens = 4;
  at::Tensor later;
  if (!alike.empty()) {
    later = at::stack(alike).mean(0);
    const at::Tensor rest = later.slice(0, kOpeningTokens);
    rest.fill_(rest.mean());
  }
  weights.push_back(later);
  return weights;
}

/// Changes `plan` only if it succeeds.
Guidance learn(const Model& model, const Survey& survey, const Job& job, const Objective& objective,
               bool guided, bool by_blocks, const WorkFolder* folder, Plan& plan) {
  const auto findings = std::make_shared<Findings>(folder);
  bool is_known = false;
  job.without_fallback([&] { is_known = findings->read(model, plan); });
  if (is_known) return findings->guidance();

  const SweepSettings settings{
      .by_blocks = by_blocks,
      .two_sided = job.options.two_sided().value_or(job.recipe.two_sided || guided),
      .tempers = job.recipe.shrinks_fits,
      .forecasts = job.has_budget || (guided && head_shares_bytes(plan, job))};
  Choices choices(model, job);
  bool has_gradient = false;
  sweep(model, survey, plan, job, objective, settings, [&](size_t site, const Swept& found) {
    has_gradient |= found.curvature.of_outputs.defined();
    if (guided && !survey.facts[site].is_repeated)
      findings->add_token_weights(site, token_weights(model.ranks, found.curvature.of_tokens));
    findings->add_output_hessian(site, found.outputs);
    if (found.early_inputs) findings->add_early_inputs(site, *found.early_inputs);
    if (!settings.forecasts) return;
    const bool is_table = model.sites[site].role == Role::kTable;
    choices.add_site(site, plan[site],
                     is_table ? survey.early_inputs.at(site) : found.weighted_inputs,
                     found.curvature);
  });
  TORCH_CHECK_VALUE(
      has_gradient,
      "quip: the forward's result must have a finite gradient at some layer, got none");
  if (settings.forecasts) choices.apply_to(plan);
  job.without_fallback([&] { findings->write(plan); });
  return findings->guidance();
}

}  // namespace

Guidance guide(const Model& model, const Survey& survey, const Job& job, const Objective& objective,
               const WorkFolder* folder, Plan& plan, std::vector<std::string>& notes) {
  if (const std::optional<int64_t>& size = job.options.size()) check_size(model, survey, *size);
  const bool guided = job.guided.value_or(model.ranks.all(is_language_model(model, survey)));
  if (!guided && !job.needs_gradients()) return {};

  Guidance guidance;
  std::string obstacle;
  try {
    by_blocks_if_possible(model, [&](bool by_blocks) {
      job.require_unfailed();
      if (!by_blocks && !job.needs_gradients()) require_room(model, survey, job);
      guidance = learn(model, survey, job, objective, guided, by_blocks, folder, plan);
    });
    return guidance;
  } catch (const Obstacle& error) {
    obstacle = error.what();
  } catch (const std::exception& error) {
    // The other ranks would not know of one's lack of memory, and take another fallback.
    if (job.needs_gradients() || is_interrupt(error) ||
        (model.ranks.size() > 1 && is_lack_of_memory(error))) {
      throw;
    }
    obstacle =
        c10::str("a backward pass failed (", without_prefix(first_line(message_of(error))), ")");
  }
  job.require_unfailed();
  notes.push_back(c10::str("No gradients guided the rounding, because ", obstacle, "."));
  return {};
}

}  // namespace quip::model::tuning
