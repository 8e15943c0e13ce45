#include "model/job/plan.h"

#include <fnmatch.h>

#include <algorithm>
#include <string>

#include "rounding/method.h"

namespace quip::model {
namespace {

bool matches(const std::string& pattern, const Site& site) {
  const auto glob = [&](const std::string& text) {
    return fnmatch(text.c_str(), site.name.c_str(), 0) == 0;
  };
  return pattern == site.name || glob(pattern) || glob(pattern + ".*");
}

void require_a_match(const std::vector<Site>& sites, const std::string& pattern,
                     const char* option) {
  TORCH_CHECK_VALUE(
      std::ranges::any_of(sites, [&](const Site& site) { return matches(pattern, site); }),
      "quip: a pattern in ", option, " must match a layer, such as '", sites.back().name,
      "', got '", pattern, "'");
}

std::optional<int64_t> named_bits(const Site& site, const Options& options) {
  for (const auto& [pattern, bits] : options.layer_bits()) {
    if (matches(pattern, site)) return bits;
  }
  return std::nullopt;
}

/// Whether a site that was called gives the model's answer: it is tied to an embedding, or it comes
/// last and no layer could take its outputs.
bool is_head(const std::vector<Site>& sites, size_t index, const std::vector<size_t>& order) {
  const Site& site = sites[index];
  if (site.is_looked_up) return true;
  if (order.size() < 2 || index != order.back()) return false;
  return std::ranges::none_of(
      sites, [&](const Site& other) { return other.in_features() == site.out_features(); });
}

}  // namespace

Recipe SitePlan::recipe(const Job& job) const {
  Recipe result = job.recipe_for(bits, keeps_rows_readable);
  result.bands = bands;
  return result;
}

bool SitePlan::has_widths_of(const LayerState& state) const {
  return bands.empty() ? state.bits() == bits : state.bands() == bands;
}

void exclude_sites(std::vector<Site>& sites, const Options& options) {
  for (const std::string& pattern : options.skip()) require_a_match(sites, pattern, "skip");
  for (const auto& entry : options.layer_bits()) require_a_match(sites, entry.first, "layer_bits");

  for (Site& site : sites) {
    for (const std::string& pattern : options.skip()) {
      if (matches(pattern, site)) site.dense_reason = "skipped by the pattern '" + pattern + "'";
    }
    if (!site.stays_dense() && !site.is_learned && !named_bits(site, options)) {
      site.dense_reason = "it is not a parameter; name it in layer_bits to quantize it";
    }
    if (site.stays_dense()) continue;
    const DenseMatrix matrix = site.fetch();
    site.dense_reason = rounding::obstacle(matrix.weight);
    if (site.stays_dense()) continue;
    naming_layer(site.name, [&] { rounding::check_layer(matrix.weight, matrix.bias); });
  }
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
    entry.refits_bias = entry.turn == Turn::kFirst && !is_repeated;
    // Skip the head: classes absent from calibration get no gradient, so two-sided rounding would
    // push all error onto their rows.
    entry.may_be_two_sided = !head && site.out_features() <= kMostTwoSidedOutputs;
    // Most rows of an embedding are looked up too seldom for their gradients to be trusted.
    entry.tunes_codes = job.tuning && job.tuning->moves_codes && !site.is_looked_up;

    // A model on the grid stays in format version 1, which older releases can read.
    if (head && site.is_vocabulary_wide() && job.recipe.codebook != Codebook::kGrid &&
        entry.recipe(job).keeps_rows_apart()) {
      entry.bands = {{site.out_features(), entry.bits}};
    }
  }
  return plan;
}

void require_a_site(const std::vector<Site>& sites) {
  constexpr size_t kReasonsShown = 5;
  std::string reasons;
  for (size_t index = 0; index < sites.size(); ++index) {
    const Site& site = sites[index];
    if (!site.stays_dense()) return;
    if (index < kReasonsShown) reasons += "\n  " + site.name + ": " + site.dense_reason;
  }
  TORCH_CHECK_VALUE(false,
                    "quip: the model must have a linear layer that can be quantized, got none",
                    reasons, sites.size() > kReasonsShown ? "\n  ..." : "");
}

}  // namespace quip::model
