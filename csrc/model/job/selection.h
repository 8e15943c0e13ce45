// Decides which sites are quantized. Each of the others gets its dense_reason.
#pragma once

#include <optional>
#include <vector>

#include "model/job/plan.h"

namespace quip::model {

/// The width that layer_bits gives the site.
std::optional<int64_t> named_bits(const Site& site, const Options& options);

/// Leaves out the convolutions and recurrent layers, unless the option `layers` asks for them. A
/// front end may call this early, so as not to probe them.
void exclude_unasked(std::vector<Site>& sites, const Options& options);

/// Also leaves out the sites that the options skip, or that cannot be quantized. Refuses a pattern
/// that matches no site, and a layer's weight that is not finite.
void exclude_sites(std::vector<Site>& sites, const Options& options);

/// Only the survey shows which tables are multiplied by. Of the others, this adds to the survey
/// those that are to be quantized.
void select_tables(std::vector<Site>& sites, Survey& survey, const Options& options);

/// Leaves out the sites that quantizing would enlarge, unless layer_bits names them, or no other
/// site would be left.
void exclude_growing(std::vector<Site>& sites, const Survey& survey, const Plan& plan,
                     const Job& job);

/// Throws, with the reasons, if every site stays dense.
void require_a_site(const std::vector<Site>& sites);

}  // namespace quip::model
