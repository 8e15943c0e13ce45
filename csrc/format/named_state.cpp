#include "format/named_state.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <array>

#include "format/stack.h"

namespace quip::format {
namespace {

constexpr std::array kNeverEmpty = {kHeaderName, LayerState::kNames[LayerState::kCodes],
                                    LayerState::kNames[LayerState::kRowScale],
                                    LayerState::kNames[LayerState::kInScale]};

}  // namespace

at::Tensor header_tensor(const LayerState& state) {
  const at::Tensor header = at::tensor(state.header, at::dtype(at::kLong));
  const at::Tensor& codes = state.tensors[LayerState::kCodes];
  return codes.is_meta() ? header : header.to(codes.device());
}

Entries entries_at(const Tensors& tensors, const std::string& path) {
  return [&tensors, path](const std::string& name) {
    const auto found = tensors.find(joined(path, name));
    return found == tensors.end() ? at::Tensor() : found->second;
  };
}

std::set<std::string> names_of_state(const std::string& path) {
  // save_pretrained adds a dummy weight, to stop a loader that does not know quip.
  std::set<std::string> names = {joined(path, kHeaderName), joined(path, "weight")};
  for (const char* name : LayerState::kNames) names.insert(joined(path, name));
  return names;
}

bool holds_state(const Entries& entry) {
  // A module may have a tensor of its own called `codes` or `header`, and a damaged layer may lack
  // an entry and must be refused.
  return std::ranges::count_if(kNeverEmpty, [&](const char* name) {
           return entry(name).defined();
         }) >= std::ssize(kNeverEmpty) - 1;
}

LayerState read_state(const Entries& entry) {
  // torch's own files keep strides, so a few bytes could stand for a tensor of any size.
  const auto stored = [&](const char* name) {
    at::Tensor tensor = entry(name);
    if (!tensor.defined()) {
      TORCH_CHECK_VALUE(std::ranges::count(kNeverEmpty, std::string_view(name)) == 0,
                        "quip: a layer's state must have ", name, ", got none");
      return tensor;
    }
    TORCH_CHECK_VALUE(!tensor.has_storage() || tensor.nbytes() <= tensor.storage().nbytes(),
                      "quip: ", name, " must be stored whole, got shape ", tensor.sizes(), " in ",
                      tensor.storage().nbytes(), " bytes");
    return tensor;
  };
  const at::Tensor header = stored(kHeaderName).cpu().contiguous();
  TORCH_CHECK_TYPE(header.scalar_type() == at::kLong && header.dim() == 1,
                   "quip: header must be a vector of int64, got ", header.scalar_type(),
                   " of shape ", header.sizes());
  LayerState state;
  state.header.assign(header.data_ptr<int64_t>(), header.data_ptr<int64_t>() + header.numel());
  // Another version may have other entries, so the version is checked before they are read.
  check_header(state.header);
  for (const char* name : LayerState::kNames) state.tensors.push_back(stored(name));
  for (size_t index = 0; index < LayerState::kEntryCount; ++index) {
    if (state.tensors[index].defined()) continue;
    const at::ScalarType type = stored_type(static_cast<LayerState::Entry>(index));
    state.tensors[index] = at::empty({0}, state.tensors[LayerState::kCodes].options().dtype(type));
  }
  check_stored(state.tensors, state.header);
  return state;
}

}  // namespace quip::format
