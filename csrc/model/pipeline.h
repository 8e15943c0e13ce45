// The whole job, for every front end: survey, plan, round, tune and judge.
#pragma once

#include <quip/options.h>

#include "model/calibration/calibrate.h"
#include "model/sites/model.h"

namespace quip::model {

/// At least one site is quantized, or it throws. It sets the dense_reason of all others. The front
/// end then puts the states in place.
Outcome quantize(Model& model, Options options);

}  // namespace quip::model
