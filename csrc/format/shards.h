// Checkpoints as other libraries lay them out: in a folder, and in shards that an index lists.
#pragma once

#include <string>

#include "format/safetensors.h"

namespace quip::format {

/// `path` is a safetensors file, an index of shards, or a folder that holds one checkpoint.
Tensors read_checkpoint(const std::string& path);

}  // namespace quip::format
