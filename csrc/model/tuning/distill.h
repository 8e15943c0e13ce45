// Trains the quantized layers to give the dense model's results.
#pragma once

#include <quip/report.h>

#include <vector>

#include "model/job/plan.h"
#include "model/tuning/objective.h"

namespace quip::model::tuning {

/// Tunes scales, biases and factors, and later codes too, on all batches but the held-out ones.
/// Replaces `states` and `quality` with the candidate of lowest held-out loss, unless none improves
/// on them.
Tuning distill(const Model& model, const Plan& plan, const Job& job, Objective& objective,
               const std::vector<size_t>& held_out, States& states, Quality& quality);

}  // namespace quip::model::tuning
