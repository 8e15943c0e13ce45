#pragma once

#include <ATen/record_function.h>

#include <string>
#include <vector>

#include "model/sites/model.h"

namespace quip::model {

/// Why a layer stays dense when the operator `reader` takes its weight or bias.
std::string read_elsewhere(const std::string& reader);

/// Marks a site whose weight or bias the operator takes to stay dense: code that reads
/// `layer->weight` would break without it.
void note_reads(const at::RecordFunction& call, std::vector<Site>& sites);

}  // namespace quip::model
