#pragma once

#include <string>

#include "model/survey/survey.h"
#include "options/recipe.h"

namespace quip::model {

/// The memory that a job will add, as a phrase, judged by the calls of its first batch.
std::string estimate_memory(const Model& model, const Calls& first_batch, const Job& job);

}  // namespace quip::model
