#include "model/job/plan.h"

#include <algorithm>

#include "format/stack.h"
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

/// Whether a stack takes what the one before it in its module gave, gated or not.
bool follows_stack(const std::vector<Site>& sites, size_t index) {
  if (index == 0 || !sites[index - 1].is_stack()) return false;
  const Site& site = sites[index];
  const Site& previous = sites[index - 1];
  const auto module_of = [](const Site& own) {
    return own.name.substr(0, own.name.rfind('.') + 1);
  };
  const int64_t given = previous.out_features();
  return module_of(previous) == module_of(site) &&
         (given == site.in_features() || given == 2 * site.in_features());
}

/// The stacks' share of the weights that are quantized.
double share_of_experts(const std::vector<Site>& sites, const std::vector<size_t>& order) {
  int64_t experts = 0;
  int64_t all = 0;
  for (const size_t index : order) {
    if (sites[index].stays_dense()) continue;
    all += sites[index].held.weight.numel();
    if (sites[index].is_stack()) experts += sites[index].held.weight.numel();
  }
  return static_cast<double>(experts) / static_cast<double>(std::max<int64_t>(all, 1));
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
  if (!is_stack) result.bands = bands;
  result.centre = result.centre && may_centre;
  // A sum over experts averages out their noise, but would keep any shrinking.
  if (is_stack) result.trellis_gain_restored = 1;
  // In a mixture the full correction suits the calibration tokens, and harms others.
  constexpr double kShareInMixture = 0.3;
  if (is_in_mixture && !job.options.drift()) result.drift *= kShareInMixture;
  return result;
}

Recipe SitePlan::recipe_at(int64_t row, const Job& job) const {
  SitePlan expert = *this;
  for (const Band& band : bands) {
    if (row >= 0) expert.bits = band.bits;
    row -= band.rows;
  }
  return expert.recipe(job);
}

int64_t SitePlan::stored_bytes(const Site& site, const Job& job) const {
  const Recipe own = recipe(job);
  const rounding::Transforms transforms =
      format::outline_of(site.out_features(), site.in_features(), site.held.bias.defined(), own);
  const int64_t codes = kernels::packed_bytes(transforms.output.width(), transforms.input.width(),
                                              static_cast<int>(own.bits));
  const LayerState rest = format::without_codes(transforms);
  if (!is_stack) return codes + rest.bytes();
  const bool has_own_factors = own.factors != Factors::kFlat;
  return site.matrices() * codes +
         format::stack_bytes(rest, site.matrices(), pools_inputs, has_own_factors);
}

bool SitePlan::has_widths_of(const LayerState& state) const {
  return bands.empty() ? state.bits() == bits : state.bands() == bands;
}

Plan make_plan(const std::vector<Site>& sites, const Survey& survey, const Job& job) {
  Plan plan(sites.size());
  const double experts = share_of_experts(sites, survey.order);
  // Every token passes through the layers beside the experts. If they are few, a bit more for them
  // lowers the loss much, and adds little to the size.
  const bool widens_others = experts > 0.8 && !job.has_budget && job.options.bits() < 4;
  for (const size_t index : survey.order) {
    const Site& site = sites[index];
    const bool is_repeated = survey.facts[index].is_repeated;
    const bool head = is_head(sites, index, survey.order);
    SitePlan& entry = plan[index];

    entry.asked_bits = head ? static_cast<double>(job.head_bits()) : job.options.bits();
    if (widens_others && !head && !site.is_stack()) entry.asked_bits += 1;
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
    entry.is_stack = site.is_stack();
    entry.is_in_mixture = experts > 0.5;
    entry.pools_inputs = site.is_stack() && !follows_stack(sites, index);
    if (site.is_stack()) entry.bands = {{site.matrices() * site.out_features(), entry.bits}};
    // Skip the head: classes absent from calibration get no gradient, so two-sided rounding would
    // push all error onto their rows.
    // A stack has one G, since an expert's few tokens give a noisy one. That suits experts whose
    // outputs are added up, and not those whose outputs are their own.
    if (!head && !entry.pools_inputs) entry.two_sided_rows = two_sided_rows(site, job.recipe);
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
