// Which layers are quantized, and at what width.
#pragma once

#include <quip/options.h>

#include <cstdint>
#include <vector>

#include "model/sites/model.h"

namespace quip::model {

/// Marks the sites that the options skip or that no layer could hold. Refuses a pattern that
/// matches no site, and a weight that is not finite.
void exclude_sites(std::vector<Site>& sites, const Options& options);

/// Whether the site is tied, or is last in `order` with outputs that no layer could take, and so
/// gives the model's answer.
bool is_head(const std::vector<Site>& sites, size_t index, const std::vector<size_t>& order);

/// The width that the options ask of a site.
struct Width {
  double bits = 0;
  /// Whether layer_bits names it, so that no budget changes it.
  bool named = false;
};

/// `order` holds the sites in the order of their calls.
std::vector<Width> choose_widths(const std::vector<Site>& sites, const std::vector<size_t>& order,
                                 const Options& options);
std::vector<int64_t> rounded_down(const std::vector<Width>& widths);

/// Throws, with the reasons, if every site stays dense.
void require_a_site(const std::vector<Site>& sites);

}  // namespace quip::model
