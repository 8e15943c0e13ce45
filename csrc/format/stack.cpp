#include "format/stack.h"

#include <ATen/ATen.h>

#include <algorithm>

namespace quip::format {
namespace {

/// A centre of one vector gains a second of zeros, if another expert's has two.
void match_centres(std::vector<at::Tensor>& centres) {
  if (std::ranges::none_of(centres, [](const at::Tensor& each) { return each.dim() == 2; })) return;
  for (at::Tensor& centre : centres) {
    if (centre.dim() == 1) centre = at::stack({centre, at::zeros_like(centre)});
  }
}

at::Tensor joined_entry(std::vector<at::Tensor> parts, LayerState::Entry entry) {
  if (entry == LayerState::kCentre) match_centres(parts);
  for (const at::Tensor& part : parts) {
    TORCH_CHECK_VALUE(part.sizes() == parts[0].sizes(), "quip: ", LayerState::kNames[entry],
                      " must have one shape in all of a stack's layers, got ", parts[0].sizes(),
                      " and ", part.sizes());
  }
  if (parts[0].numel() == 0) return parts[0];
  if (std::ranges::all_of(parts, [&](const at::Tensor& part) { return part.equal(parts[0]); }))
    parts.resize(1);
  return at::stack(parts);
}

/// The entry in its stored type, with each expert's part contiguous and aligned.
at::Tensor laid_out(const at::Tensor& entry, at::ScalarType type) {
  if (entry.numel() == 0) return entry;
  const int64_t experts = entry.size(0);
  const int64_t size = entry.numel() / experts;
  const auto step = static_cast<int64_t>(kWidestLoad / c10::elementSize(type));
  if (entry.scalar_type() == type && entry.is_contiguous() && (experts == 1 || size % step == 0) &&
      reinterpret_cast<uintptr_t>(entry.data_ptr()) % kWidestLoad == 0) {
    return entry;
  }
  return at::empty({experts, kernels::ceil_div(size, step) * step}, entry.options().dtype(type))
      .narrow(1, 0, size)
      .view(entry.sizes())
      .copy_(entry.detach());
}

void check_layout(at::TensorList state, const StackHeader& header) {
  check_entry_count(state);
  const at::Tensor& codes = state[LayerState::kCodes];
  const int64_t bytes = header.code_offset(header.count());
  TORCH_CHECK_TYPE(codes.scalar_type() == at::kByte, "quip: codes must be uint8, got ",
                   codes.scalar_type());
  TORCH_CHECK_VALUE(codes.sizes().equals({bytes}), "quip: codes must have shape [", bytes,
                    "], got ", codes.sizes());
  for (size_t entry = LayerState::kCodes + 1; entry < LayerState::kEntryCount; ++entry) {
    const at::Tensor& part = state[entry];
    TORCH_CHECK_VALUE(part.numel() == 0 ||
                          (part.dim() > 1 && (part.size(0) == 1 || part.size(0) == header.count())),
                      "quip: ", LayerState::kNames.at(entry), " must have a row for each of the ",
                      header.count(), " experts, or one for all, got shape ", part.sizes());
  }
}

}  // namespace

LayerState stack_of(const std::vector<LayerState>& experts) {
  TORCH_CHECK_VALUE(!experts.empty() && experts.size() <= kernels::kMaxExperts,
                    "quip: a stack must have 1 to ", kernels::kMaxExperts, " experts, got ",
                    experts.size());
  std::vector<at::IntArrayRef> headers;
  std::vector<at::Tensor> codes;
  for (const LayerState& expert : experts) {
    check_state(expert.tensors, expert.header);
    headers.emplace_back(expert.header);
    codes.push_back(expert.tensors[LayerState::kCodes].flatten());
  }
  LayerState stack{.header = StackHeader::write(headers)};
  stack.tensors.push_back(at::cat(codes));
  for (size_t entry = LayerState::kCodes + 1; entry < LayerState::kEntryCount; ++entry) {
    std::vector<at::Tensor> parts;
    parts.reserve(experts.size());
    for (const LayerState& expert : experts) parts.push_back(expert.tensors[entry]);
    stack.tensors.push_back(joined_entry(std::move(parts), static_cast<LayerState::Entry>(entry)));
  }
  return stack;
}

int64_t stack_bytes(const LayerState& expert, int64_t count, bool shares_inputs,
                    bool has_own_factors) {
  using enum LayerState::Entry;
  constexpr int64_t kRunIntegers = 3;
  int64_t bytes = (std::ssize(expert.header) + 1 + count * kRunIntegers) * int64_t{sizeof(int64_t)};
  for (size_t entry = 0; entry < kEntryCount; ++entry) {
    const bool is_of_inputs =
        entry == kInScale || entry == kCentre || entry == kInFactors || entry == kInPermutation;
    const bool is_factors = entry == kInFactors || entry == kOutFactors;
    const bool is_shared = (is_of_inputs && shares_inputs) || (is_factors && !has_own_factors);
    bytes += static_cast<int64_t>(expert.tensors[entry].nbytes()) * (is_shared ? 1 : count);
  }
  return bytes;
}

LayerState expert_of(at::TensorList state, const StackHeader& header, int64_t index) {
  LayerState expert{.header = header.of_expert(index)};
  const kernels::Layer& layer = header.layer();
  expert.tensors.push_back(
      state[LayerState::kCodes]
          .slice(0, header.code_offset(index), header.code_offset(index + 1))
          .view({kernels::row_tiles(layer.output.width), kernels::column_tiles(layer.input.width),
                 -1, kernels::kPlaneBytes}));
  for (const at::Tensor& entry : state.slice(1)) {
    expert.tensors.push_back(entry.numel() == 0 ? entry : entry[entry.size(0) == 1 ? 0 : index]);
  }
  return expert;
}

void check_stack(at::TensorList state, const StackHeader& header) {
  check_layout(state, header);
  const LayerState first = expert_of(state, header, 0);
  check_state(first.tensors, first.header);
}

void check_stored(at::TensorList state, at::IntArrayRef header) {
  if (is_stack(header)) return check_stack(state, StackHeader(header));
  check_state(state, header);
}

StackView::StackView(at::TensorList state, at::IntArrayRef header) : header_(header) {
  using enum LayerState::Entry;
  check_stack(state, header_);
  for (const at::Tensor& entry : state) {
    const auto index = static_cast<LayerState::Entry>(entries_.size());
    entries_.push_back(index == kCodes ? laid_out(entry.unsqueeze(0), at::kByte)[0]
                                       : laid_out(entry, stored_type(index)));
  }
  const auto stride = [&](LayerState::Entry entry) {
    return entries_[entry].numel() == 0 || entries_[entry].size(0) == 1
               ? 0
               : static_cast<int>(entries_[entry].stride(0));
  };
  // The entries are laid out as a view wants them, so it copies none, and its pointers outlive it.
  const LayerState first = expert_of(entries_, header_, 0);
  stack_ = {.first = KernelView(first.tensors, first.header).layer(),
            .count = static_cast<int>(header_.count()),
            .strides = {stride(kCentre), stride(kInScale), stride(kRowScale), stride(kOutScale),
                        stride(kBias), stride(kInFactors), stride(kInPermutation),
                        stride(kOutFactors), stride(kOutPermutation)}};
}

}  // namespace quip::format
