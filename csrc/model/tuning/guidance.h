// The backward pass before the rounding: whether a job makes it, and what it learns from it.
#pragma once

#include <string>
#include <vector>

#include "model/calibration/calibrate.h"
#include "model/tuning/objective.h"

namespace quip::model::tuning {

/// Also chooses the plan's widths, if the job leaves them open. A language model that goes
/// unguided, though no option said so, gets the reason in `notes`. Given a `folder`, it reads what
/// an earlier run has learned, or else writes what it learns.
Guidance guide(const Model& model, const Survey& survey, const Job& job, const Objective& objective,
               const WorkFolder* folder, Plan& plan, std::vector<std::string>& notes);

}  // namespace quip::model::tuning
