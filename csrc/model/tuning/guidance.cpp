#include "model/tuning/guidance.h"

#include <algorithm>
#include <cmath>

#include "base/message.h"
#include "model/job/estimate.h"
#include "model/tuning/widths.h"

namespace quip::model::tuning {
namespace {

/// Less than 1, because a few tokens would otherwise carry a layer's whole Hessian.
constexpr double kTokenWeightPower = 0.5;

/// Whether the model takes a vocabulary's tokens, and returns a vocabulary's logits. Any other
/// result might be no logits at all, and its gradients would then mislead.
bool is_language_model(const Model& model, const Survey& survey) {
  const int64_t width = survey.result_width;
  // A hidden state can be as wide as a vocabulary, but then some layer takes it as its input.
  return std::min(width, survey.largest_table) >= kLeastVocabulary &&
         std::ranges::count(model.sites, width, &Site::out_features) > 0 &&
         std::ranges::count(model.sites, width, &Site::in_features) == 0;
}

/// Why a backward pass would take too much memory for a job that did not ask for one, or else an
/// empty string.
std::string memory_obstacle(const Model& model, const Survey& survey, const Job& job) {
  const auto is_elsewhere = [](const Site& site) { return site.load != nullptr; };
  if (std::ranges::any_of(model.sites, is_elsewhere)) {
    return "a backward pass would hold every offloaded weight";
  }
  for (const Calls& calls : survey.calls) {
    const double bytes = backward_bytes(model, calls);
    if (bytes > most_unasked_backward_bytes(job.options)) {
      return c10::str("a backward pass would take about ", std::ceil(bytes / 1e8) / 10,
                      " GB; use shorter batches, or set guided=true");
    }
  }
  return {};
}

/// Changes `plan` only if it succeeds.
Guidance learn(const Model& model, const Survey& survey, const Job& job, const Objective& objective,
               bool guided, Plan& plan) {
  const std::vector<Curvature> found =
      curvatures(model, plan, objective, is_two_sided(model, job, guided), job);
  TORCH_CHECK_VALUE(
      std::ranges::any_of(found, [](const Curvature& site) { return site.of_outputs.defined(); }),
      "quip: the forward's result must have a finite gradient at some layer, got none");
  Guidance guidance;
  if (guided) guidance.token_weights = token_weights(found, survey, kTokenWeightPower);
  for (const Curvature& site : found) guidance.output_hessians.push_back(site.output_hessian);
  if (job.has_budget || (guided && head_shares_bytes(plan, job))) {
    choose_widths(model, survey, job, found, plan);
  }
  return guidance;
}

/// For a job that did not ask for gradients: if they fail, it goes on without them.
Guidance learn_if_possible(const Model& model, const Survey& survey, Job job,
                           const Objective& objective, Plan& plan,
                           std::vector<std::string>& notes) {
  // The progress callback cancels a run by throwing, which is no failure of the gradients.
  bool in_callback = false;
  job.options.progress([&in_callback, report = job.options.progress()](const Progress& now) {
    in_callback = true;
    report(now);
    in_callback = false;
  });
  std::string obstacle = memory_obstacle(model, survey, job);
  try {
    if (obstacle.empty()) return learn(model, survey, job, objective, /*guided=*/true, plan);
  } catch (const std::exception& error) {
    if (in_callback || is_interrupt(error)) throw;
    obstacle =
        c10::str("a backward pass failed (", without_prefix(first_line(message_of(error))), ")");
  }
  notes.push_back(c10::str("No gradients guided the rounding, because ", obstacle, "."));
  return {};
}

}  // namespace

Guidance guide(const Model& model, const Survey& survey, const Job& job, const Objective& objective,
               Plan& plan, std::vector<std::string>& notes) {
  if (const std::optional<int64_t>& size = job.options.size()) check_size(model, survey, *size);
  const bool guided = job.guided.value_or(is_language_model(model, survey));
  if (guided && !job.needs_gradients())
    return learn_if_possible(model, survey, job, objective, plan, notes);
  if (!guided && !job.has_budget && !job.recipe.two_sided) return {};
  return learn(model, survey, job, objective, guided, plan);
}

}  // namespace quip::model::tuning
