// What a job will take, worked out from its first batch.
#pragma once

#include <quip/options.h>

#include <string>

#include "model/survey/survey.h"

namespace quip::model {

/// The time and the memory, as a sentence. docs/large-models.md says how near it comes.
std::string estimate(const Model& model, const FirstBatch& batch, const Options& options);

}  // namespace quip::model
