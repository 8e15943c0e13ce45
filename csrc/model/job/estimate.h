#pragma once

#include <string>

#include "model/survey/survey.h"
#include "options/recipe.h"

namespace quip::model {

/// A language model's gradients need far fewer tokens than its rounding does.
inline constexpr int64_t kGradientTokens = 8192;

/// The sums of sites in no block last for a whole backward pass. Past this size they go to disk.
inline constexpr int64_t kMostLastingSumBytes = int64_t{1} << 30;

/// Those sums for one site: its inputs' Hessian, and its outputs' in groups of so many rows.
int64_t gradient_sum_bytes(const Site& site, int64_t group_rows);

/// A job that did not ask for gradients goes without them if the model has no blocks, and they
/// would take more than this.
double most_unasked_backward_bytes(const Options& options);

/// About the memory that a backward pass takes for the batch that made `calls`.
double backward_bytes(const Model& model, const Calls& calls);

/// The memory that a job will add, as a phrase, judged by the calls of its first batch.
std::string estimate_memory(const Model& model, const Survey& first_batch, const Job& job);

}  // namespace quip::model
