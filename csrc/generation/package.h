// A package of AOTInductor's, loaded.
#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <vector>

namespace quip::generation {

/// Those of torch and quip. A package's machine code depends on them.
std::string versions();

/// As Linux names them.
std::vector<std::string> cpu_features();

/// From inputs, whose sizes it does not check, to outputs. Several threads may call it at once.
using Package = std::function<std::vector<at::Tensor>(std::vector<at::Tensor>)>;

/// Refuses a file that does not end in the checksum of the rest. The system cannot unload a
/// package's code, so one that is still in use is shared, and not loaded again.
Package load_package(const std::string& path);

}  // namespace quip::generation
