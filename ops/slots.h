// A routed call as tensors. A slot is one token's use of one expert.
#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <vector>

namespace quip::ops {

/// Checks the shapes of quip::gather_linear's arguments. Returns whether all of a token's slots
/// read one row of the input.
bool check_slots(const at::Tensor& input, const at::Tensor& experts, int64_t in_features);

/// The slots that name an expert, sorted by it. It reads the routing on the host.
struct SortedSlots {
  SortedSlots(const at::Tensor& experts, int64_t expert_count);

  /// Indices into the flattened `experts`, on its device.
  at::Tensor slots;
  /// How many each expert has.
  std::vector<int64_t> counts;
};

/// From an expert and its (rows, in_features) to their outputs.
using RunExpert = std::function<at::Tensor(int64_t expert, const at::Tensor& rows)>;

/// What quip::gather_linear does, with any layers, one after another. Autograd can follow it.
at::Tensor experts_in_turn(const at::Tensor& input, const at::Tensor& experts, int64_t expert_count,
                           int64_t out_features, const RunExpert& run);

}  // namespace quip::ops
