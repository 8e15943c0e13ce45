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

/// Whether the forward's result is a vocabulary's logits. Any other result might be no logits at
/// all, and its gradients would then mislead.
bool is_language_model(const Model& model, Objective& objective) {
  const auto is_vocabulary = [](const Site& site) {
    return site.out_features() >= kLeastVocabulary;
  };
  if (std::ranges::none_of(model.sites, is_vocabulary)) return false;
  const at::Tensor result = objective.dense_output(0);
  if (!result.defined() || !result.is_floating_point() || result.dim() < 2) return false;
  // A hidden state can be as wide as a vocabulary, but then some layer takes it as its input.
  const int64_t width = result.size(-1);
  return width >= kLeastVocabulary &&
         std::ranges::count(model.sites, width, &Site::out_features) > 0 &&
         std::ranges::count(model.sites, width, &Site::in_features) == 0;
}

/// Why a job that did not ask for gradients should go without them, or an empty string.
std::string gradient_obstacle(const Model& model, const Survey& survey, const Job& job,
                              const Objective& objective) {
  const auto is_elsewhere = [](const Site& site) { return site.load != nullptr; };
  if (std::ranges::any_of(model.sites, is_elsewhere))
    return "a backward pass would hold every offloaded weight";
  for (const Calls& calls : survey.calls) {
    const double bytes = backward_bytes(model, calls);
    if (bytes > most_unasked_backward_bytes(job.options)) {
      return c10::str("a backward pass would take about ", std::ceil(bytes / 1e8) / 10,
                      " GB; use shorter batches, or set guided=true");
    }
  }
  try {
    require_gradient(model, objective);
  } catch (const std::exception& error) {
    if (is_interrupt(error)) throw;
    return c10::str("a backward pass failed (", without_prefix(first_line(message_of(error))), ")");
  }
  return {};
}

bool is_guided(const Model& model, const Survey& survey, const Job& job, Objective& objective,
               std::vector<std::string>& notes) {
  if (job.guided) return *job.guided;
  if (!is_language_model(model, objective)) return false;
  const std::string obstacle =
      job.needs_gradients() ? "" : gradient_obstacle(model, survey, job, objective);
  if (!obstacle.empty())
    notes.push_back(c10::str("No gradients guided the rounding, because ", obstacle, "."));
  return obstacle.empty();
}

}  // namespace

Guidance guide(const Model& model, const Survey& survey, const Job& job, Objective& objective,
               Plan& plan, std::vector<std::string>& notes) {
  if (const std::optional<int64_t>& size = job.options.size()) check_size(model, survey, *size);
  const bool guided = is_guided(model, survey, job, objective, notes);
  Guidance guidance;
  if (!guided && !job.has_budget && !job.recipe.two_sided) return guidance;

  const std::vector<Curvature> found = curvatures(model, plan, objective, job.options);
  if (job.has_budget || (guided && head_shares_bytes(plan, job)))
    choose_widths(model, survey, job, found, plan);
  if (guided) guidance.token_weights = token_weights(found, survey, kTokenWeightPower);
  for (const Curvature& curvature : found)
    guidance.output_hessians.push_back(curvature.output_hessian);
  return guidance;
}

}  // namespace quip::model::tuning
