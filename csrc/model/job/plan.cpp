#include "model/job/plan.h"

#include <algorithm>

#include "kernels/layout.h"
#include "model/job/selection.h"

namespace quip::model {
namespace {

/// Whether a site is an embedding, or gives the model's answer: it comes last, and no layer could
/// take its outputs.
bool is_head(const std::vector<Site>& sites, size_t index, const std::vector<size_t>& order) {
  const Site& site = sites[index];
  if (site.is_looked_up) return true;
  if (site.role != Role::kLinear || order.size() < 2 || index != order.back()) return false;
  return std::ranges::none_of(sites, [&](const Site& other) {
    return other.role == Role::kLinear && other.in_features() == site.out_features();
  });
}

}  // namespace

int64_t two_sided_rows(const Site& site, const Recipe& recipe) {
  // More rows would need more tokens than a job has, and their G more time than they gain.
  constexpr int64_t kMostInGroup = 4096;
  // Rotating or scaling the outputs needs G whole, and one of this width takes 1 GiB.
  constexpr int64_t kMostWhole = 16384;
  const int64_t rows = site.out_features();
  if (recipe.rotate_outputs || recipe.balance) return rows <= kMostWhole ? rows : 0;
  return rows == 0 ? 0 : kernels::ceil_div(rows, kernels::ceil_div(rows, kMostInGroup));
}

Recipe SitePlan::recipe(const Job& job) const {
  Recipe result = job.recipe_for(bits, keeps_rows_readable);
  result.bands = bands;
  result.centre = result.centre && may_centre;
  return result;
}

bool SitePlan::has_widths_of(const LayerState& state) const {
  return bands.empty() ? state.bits() == bits : state.bands() == bands;
}

Plan make_plan(const std::vector<Site>& sites, const Survey& survey, const Job& job) {
  Plan plan(sites.size());
  for (const size_t index : survey.order) {
    const Site& site = sites[index];
    const bool is_repeated = survey.facts[index].is_repeated;
    const bool head = is_head(sites, index, survey.order);
    SitePlan& entry = plan[index];

    entry.asked_bits = head ? static_cast<double>(job.head_bits()) : job.options.bits();
    if (const std::optional<int64_t> named = named_bits(site, job.options)) {
      entry.asked_bits = static_cast<double>(*named);
      entry.has_fixed_bits = true;
    }
    // A budget may ask for 5.5 bits, and there is no width of 5.
    entry.bits = static_cast<int64_t>(entry.asked_bits);
    while (!has_width(Codebook::kGrid, entry.bits)) --entry.bits;

    if (is_repeated) entry.turn = Turn::kFromDenseInputs;
    if (site.is_looked_up) entry.turn = Turn::kFirst;
    entry.keeps_rows_readable = site.is_looked_up;
    entry.may_centre = site.role != Role::kTable;
    // Skip the head: classes absent from calibration get no gradient, so two-sided rounding would
    // push all error onto their rows.
    if (!head) entry.two_sided_rows = two_sided_rows(site, job.recipe);
    // Most rows of an embedding are looked up too seldom for their gradients to be trusted.
    entry.tunes_codes = job.tuning && job.tuning->moves_codes && !site.is_looked_up;

    if (head && site.is_vocabulary_wide() && job.recipe.codebook != Codebook::kGrid &&
        entry.recipe(job).keeps_rows_apart() && !site.stays_dense()) {
      entry.bands = {{site.out_features(), entry.bits}};
    }
  }
  return plan;
}

}  // namespace quip::model
