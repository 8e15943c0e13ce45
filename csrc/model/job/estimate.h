#pragma once

#include <string>

#include "model/survey/survey.h"
#include "options/recipe.h"

namespace quip::model {

/// The Hessians that forecast the layers' errors are summed in groups of at most this size.
inline constexpr int64_t kMostForecastBytes = int64_t{1} << 30;

/// A job that did not ask for gradients goes without them if they would take more than this.
double most_unasked_backward_bytes(const Options& options);

/// About the memory that a backward pass takes for the batch that made `calls`.
double backward_bytes(const Model& model, const Calls& calls);

/// Whether the rounding weighs outputs by their gradients. Unless the options decide, a guided job
/// does so if the outputs' Hessians, which are all held at once, fit in memory.
bool is_two_sided(const Model& model, const Job& job, bool guided);

/// The memory that a job will add, as a phrase, judged by the calls of its first batch.
std::string estimate_memory(const Model& model, const Calls& first_batch, const Job& job);

}  // namespace quip::model
