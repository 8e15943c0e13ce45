#include "model/sites/plan.h"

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

}  // namespace

bool is_head(const std::vector<Site>& sites, size_t index, const std::vector<size_t>& order) {
  const Site& site = sites[index];
  if (site.tied) return true;
  if (order.size() < 2 || index != order.back()) return false;
  return std::ranges::none_of(
      sites, [&](const Site& other) { return other.weight.size(1) == site.weight.size(0); });
}

void exclude_sites(std::vector<Site>& sites, const Options& options) {
  for (const std::string& pattern : options.skip()) require_a_match(sites, pattern, "skip");
  for (const auto& entry : options.layer_bits()) require_a_match(sites, entry.first, "layer_bits");

  for (Site& site : sites) {
    for (const std::string& pattern : options.skip()) {
      if (matches(pattern, site)) site.dense_reason = "skipped by the pattern '" + pattern + "'";
    }
    if (site.dense_reason.empty() && !site.is_learned && !named_bits(site, options)) {
      site.dense_reason = "it is not a parameter; name it in layer_bits to quantize it";
    }
    if (site.dense_reason.empty()) site.dense_reason = rounding::obstacle(site.weight);
    if (site.dense_reason.empty()) {
      naming_layer(site.name, [&] { rounding::check_layer(site.weight, site.bias); });
    }
  }
}

std::vector<Width> choose_widths(const std::vector<Site>& sites, const std::vector<size_t>& order,
                                 const Options& options) {
  std::vector<Width> widths(sites.size(), {options.bits()});
  for (size_t index = 0; index < sites.size(); ++index) {
    if (const std::optional<int64_t> own = named_bits(sites[index], options)) {
      widths[index] = {static_cast<double>(*own), /*named=*/true};
    } else if (is_head(sites, index, order)) {
      widths[index].bits = static_cast<double>(options.head_bits());
    }
  }
  return widths;
}

std::vector<int64_t> rounded_down(const std::vector<Width>& widths) {
  std::vector<int64_t> bits;
  bits.reserve(widths.size());
  for (const Width& width : widths) bits.push_back(static_cast<int64_t>(width.bits));
  return bits;
}

void require_a_site(const std::vector<Site>& sites) {
  constexpr size_t kReasonsShown = 5;
  std::string reasons;
  for (size_t index = 0; index < sites.size(); ++index) {
    const Site& site = sites[index];
    if (site.dense_reason.empty()) return;
    if (index < kReasonsShown) reasons += "\n  " + site.name + ": " + site.dense_reason;
  }
  TORCH_CHECK_VALUE(false,
                    "quip: the model must have a linear layer that can be quantized, got none",
                    reasons, sites.size() > kReasonsShown ? "\n  ..." : "");
}

}  // namespace quip::model
