// The whole job, for every front end: survey, plan, round, tune and judge.
#pragma once

#include <quip/options.h>

#include "model/calibration/calibrate.h"
#include "model/sites/report_rows.h"

namespace quip::model {

/// Quantizes at least one site, or throws, and sets the dense_reason of all the others. The user's
/// model is unchanged until the front end puts the states in place.
Outcome quantize(Model& model, Options options);

/// What `quantize` would do, judged by batch 0 alone, if every batch were `stretch` times as long.
/// The report's rows have no errors, and its first note is the estimate of memory.
Report preview(Model& model, Options options, int64_t stretch);

}  // namespace quip::model
