// How the loss depends on each site's outputs, from backward passes through the dense model.
#pragma once

#include <quip/options.h>

#include <vector>

#include "model/job/plan.h"
#include "model/tuning/objective.h"

namespace quip::model::tuning {

/// Throws unless, on the first batch, the loss has a gradient at some site that is to be quantized.
void require_gradient(const Model& model, const Objective& objective);

/// For each site, how much the loss would rise, to second order, if it alone were quantized.
std::vector<double> costs(const Model& model, const Objective& objective, const States& states,
                          const std::vector<size_t>& batches, const Job& job);

}  // namespace quip::model::tuning
