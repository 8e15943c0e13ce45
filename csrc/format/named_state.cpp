#include "format/named_state.h"

#include <ATen/ATen.h>

#include "format/state.h"

namespace quip::format {

at::Tensor header_tensor(const LayerState& state) {
  return at::tensor(state.header, at::dtype(at::kLong));
}

LayerState read_state(const std::function<at::Tensor(const std::string&)>& entry) {
  // torch's own files keep strides, so a few bytes could stand for a tensor of any size.
  const auto stored = [&](const char* name) {
    at::Tensor tensor = entry(name);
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
  read_header(state.header);
  for (const char* name : LayerState::kNames) state.tensors.push_back(stored(name));
  check_state(state.tensors, state.header);
  return state;
}

}  // namespace quip::format
