// Rounds a stack an expert at a time, so that only one's sums are ever in memory.
#pragma once

#include <vector>

#include "model/job/plan.h"
#include "model/job/work_folder.h"
#include "model/sites/routed_rows.h"
#include "rounding/two_sided.h"

namespace quip::model {

/// What is known of a stack's inputs.
struct StackInputs {
  /// Its call in each batch. Outside the lockstep there are none.
  std::vector<RoutedRows> calls;
  /// The inputs of all its experts, if they have been summed.
  std::optional<rounding::Moments> pooled;
};

/// The layer's error, damping and tokens are means over the experts.
FinishedLayer quantize_stack(const Model& model, size_t index, const SitePlan& entry,
                             const Job& job, const StackInputs& inputs, uint64_t seed,
                             const rounding::OutputHessian& outputs);

}  // namespace quip::model
