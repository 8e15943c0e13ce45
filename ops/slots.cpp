#include "ops/slots.h"

#include <ATen/ATen.h>

#include <numeric>

#include "base/checks.h"

namespace quip::ops {

bool check_slots(const at::Tensor& input, const at::Tensor& experts, int64_t in_features) {
  check_real(input, "input");
  check_last_size(input, "input", in_features);
  TORCH_CHECK_TYPE(experts.scalar_type() == at::kLong || experts.scalar_type() == at::kInt,
                   "quip: experts must be int64 or int32, got ", experts.scalar_type());
  check_same_device(experts, "experts", input, "input");
  const auto rows = input.sym_sizes().slice(0, input.dim() - 1);
  const bool is_shared = input.dim() == experts.dim();
  TORCH_CHECK_VALUE(
      experts.dim() > 0 && rows == experts.sym_sizes().slice(0, experts.dim() - is_shared),
      "quip: input must have a row for each token of experts (..., k), or for each of "
      "its entries, got shapes ",
      input.sym_sizes(), " and ", experts.sym_sizes());
  return is_shared;
}

SortedSlots::SortedSlots(const at::Tensor& experts, int64_t expert_count) : counts(expert_count) {
  const at::Tensor on_host = experts.to(at::kCPU, at::kLong).contiguous();
  const at::IntArrayRef named(on_host.data_ptr<int64_t>(), on_host.numel());
  const auto is_used = [&](int64_t expert) { return expert >= 0 && expert < expert_count; };
  for (const int64_t expert : named) {
    if (is_used(expert)) ++counts[expert];
  }
  std::vector<int64_t> places(expert_count);
  std::exclusive_scan(counts.begin(), counts.end(), places.begin(), int64_t{0});
  std::vector<int64_t> sorted(places.back() + counts.back());
  for (int64_t slot = 0; slot < on_host.numel(); ++slot) {
    if (is_used(named[slot])) sorted[places[named[slot]]++] = slot;
  }
  slots = at::tensor(sorted, at::dtype(at::kLong)).to(experts.device());
}

at::Tensor experts_in_turn(const at::Tensor& input, const at::Tensor& experts, int64_t expert_count,
                           int64_t out_features, const RunExpert& run) {
  const bool is_shared = input.dim() == experts.dim();
  const SortedSlots sorted(experts, expert_count);
  const at::Tensor& slots = sorted.slots;
  const at::Tensor rows =
      input.reshape({-1, input.size(-1)})
          .index_select(0, is_shared ? slots.div(experts.size(-1), "trunc") : slots);
  std::vector<at::Tensor> outputs;
  int64_t expert = 0;
  for (const at::Tensor& own : rows.split_with_sizes(sorted.counts)) {
    if (own.size(0) > 0) outputs.push_back(run(expert, own));
    ++expert;
  }
  // The slots that name no expert read a last row of zeros.
  const at::TensorOptions options = (outputs.empty() ? input : outputs[0]).options();
  outputs.push_back(at::zeros({1, out_features}, options));
  const at::Tensor places = at::full({experts.numel()}, slots.size(0), slots.options())
                                .index_copy_(0, slots, at::arange(slots.size(0), slots.options()));
  at::DimVector sizes(experts.sizes());
  sizes.push_back(out_features);
  return at::cat(outputs).index_select(0, places).view(sizes);
}

}  // namespace quip::ops
