// Chooses the width of each layer, and of each band of a vocabulary's head.
#pragma once

#include <cstdint>
#include <vector>

#include "model/job/plan.h"
#include "model/tuning/sensitivity.h"

namespace quip::model::tuning {

/// Refuses a size that the codes alone would exceed, before any slow work.
void check_size(const Model& model, const Survey& survey, int64_t size);

/// Whether head_bits leaves a head's widths open, so that its bytes may move to other layers.
bool head_shares_bytes(const Plan& plan, const Job& job);

/// Changes the plan's widths, within the job's budget or else the bytes that the plan takes now.
/// Without a budget, only the head's rows may get fewer bits than they have.
void choose_widths(const Model& model, const Survey& survey, const Job& job,
                   const std::vector<Curvature>& curvatures, Plan& plan);

}  // namespace quip::model::tuning
