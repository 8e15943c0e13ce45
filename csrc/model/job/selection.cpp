#include "model/job/selection.h"

#include <ATen/ATen.h>
#include <fnmatch.h>

#include <algorithm>
#include <string>

#include "base/exact_math.h"
#include "kernels/stack.h"
#include "model/sites/report_rows.h"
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

bool is_asked(const Site& site, const Options& options) {
  return !facts_of(site.role).is_extra || options.layers() == "all";
}

}  // namespace

std::optional<int64_t> named_bits(const Site& site, const Options& options) {
  for (const auto& [pattern, bits] : options.layer_bits()) {
    if (matches(pattern, site)) return bits;
  }
  return std::nullopt;
}

void exclude_unasked(std::vector<Site>& sites, const Options& options) {
  for (Site& site : sites) {
    // Only the survey shows whether a table is also multiplied by.
    if (site.role == Role::kTable || site.stays_dense()) continue;
    if (!is_asked(site, options)) site.dense_reason = kUnasked;
  }
}

void exclude_sites(std::vector<Site>& sites, const Options& options) {
  for (const std::string& pattern : options.skip()) require_a_match(sites, pattern, "skip");
  for (const auto& entry : options.layer_bits()) require_a_match(sites, entry.first, "layer_bits");

  exclude_unasked(sites, options);
  for (Site& site : sites) {
    for (const std::string& pattern : options.skip()) {
      if (matches(pattern, site)) site.dense_reason = "skipped by the pattern '" + pattern + "'";
    }
    if (!site.stays_dense() && !site.is_learned && !named_bits(site, options)) {
      site.dense_reason = "it is not a parameter; name it in layer_bits to quantize it";
    }
    if (site.stays_dense()) continue;
    const DenseMatrix matrix = site.fetch();
    if (site.matrices() == 0 || site.matrices() > kernels::kMaxExperts) {
      site.dense_reason = c10::str("a stack must have 1 to ", kernels::kMaxExperts,
                                   " experts, got ", site.matrices());
      continue;
    }
    const std::vector<at::Tensor> weights =
        site.is_stack() ? matrix.weight.unbind() : std::vector{matrix.weight};
    site.dense_reason = rounding::obstacle(weights[0]);
    if (site.stays_dense()) continue;
    // A table may be a mask, with infinite entries by design.
    if (site.role == Role::kTable && !all_finite(matrix.weight)) {
      site.dense_reason = "it holds inf or NaN";
      continue;
    }
    naming_layer(site.name, [&] {
      for (const at::Tensor& weight : weights) rounding::check_layer(weight, matrix.bias);
      // The survey may sum this site's inputs, which for such a width takes many gigabytes.
      if (options.factors() && is_asked(site, options)) {
        rounding::factor_sizes(site.in_features(), Factors::kFlat, *options.factors());
      }
    });
  }
}

void select_tables(std::vector<Site>& sites, Survey& survey, const Options& options) {
  std::vector<size_t> tables;
  for (size_t index = 0; index < sites.size(); ++index) {
    Site& site = sites[index];
    if (site.role != Role::kTable) continue;
    if (std::ranges::count(survey.order, index) > 0) {
      site.role = Role::kLinear;
    } else if (site.stays_dense()) {
      continue;
    } else if (!site.is_looked_up) {
      site.dense_reason = kNotALayer;
    } else if (!is_asked(site, options)) {
      site.dense_reason = kUnasked;
    } else {
      tables.push_back(index);
      // A look-up returns a row itself, so an error counts alike in every direction.
      survey.early_inputs[index] = rounding::Moments::white(site.in_features(), site.device);
    }
  }
  survey.order.insert(survey.order.begin(), tables.begin(), tables.end());
}

void exclude_growing(std::vector<Site>& sites, const Survey& survey, const Plan& plan,
                     const Job& job) {
  std::vector<size_t> growing;
  bool has_others = false;
  for (const size_t index : survey.order) {
    const Site& site = sites[index];
    if (site.stays_dense()) continue;
    const auto& [weight, bias] = site.held;
    const int64_t dense = (weight.numel() + (bias.defined() ? bias.numel() : 0)) * site.value_bytes;
    int64_t quantized = 0;
    naming_layer(site.name, [&] { quantized = plan[index].stored_bytes(site, job); });
    if (quantized > dense && !plan[index].has_fixed_bits) {
      growing.push_back(index);
    } else {
      has_others = true;
    }
  }
  if (!has_others) return;
  for (const size_t index : growing) sites[index].dense_reason = "quantizing would make it larger";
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
