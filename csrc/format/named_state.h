// A layer's state as tensors by name, as modules and checkpoints hold it.
#pragma once

#include <quip/layer_state.h>

#include <functional>
#include <string>

namespace quip::format {

/// The name of the int64 tensor that holds the header.
inline constexpr const char* kHeaderName = "header";

at::Tensor header_tensor(const LayerState& state);

/// A checked state. `entry` gives the tensor of a name, or throws.
LayerState read_state(const std::function<at::Tensor(const std::string&)>& entry);

}  // namespace quip::format
