// The whole job, for every front end: survey, plan, round, tune and judge.
#pragma once

#include <quip/options.h>

#include "model/calibration/calibrate.h"
#include "model/sites/report_rows.h"

namespace quip::model {

/// Quantizes at least one site, or throws, and sets the dense_reason of all the others. The user's
/// model is unchanged until the front end puts the states in place.
Outcome quantize(Model& model, Options options);

}  // namespace quip::model
