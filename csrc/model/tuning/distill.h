// Trains the quantized layers to give the dense model's results.
#pragma once

#include <quip/report.h>

#include <vector>

#include "model/job/plan.h"
#include "model/job/work_folder.h"
#include "model/tuning/objective.h"

namespace quip::model::tuning {

/// Tunes scales and the centres' outputs, and later codes too, on all batches but the held-out
/// ones. Replaces `states` and `quality` with the candidate of lowest held-out loss, unless none
/// improves on them. A `folder`, which may be null, lets it go on after a stop.
Tuning distill(const Model& model, const Survey& survey, const Plan& plan, const Job& job,
               Objective& objective, const std::vector<size_t>& held_out, const WorkFolder* folder,
               States& states, Quality& quality);

}  // namespace quip::model::tuning
