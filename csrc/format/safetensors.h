// The safetensors format, with a checksum for each tensor. docs/format.md describes the metadata.
#pragma once

#include <ATen/core/Tensor.h>

#include <map>
#include <string>

namespace quip::format {

using Tensors = std::map<std::string, at::Tensor>;

/// The file appears whole or not at all. A tensor that has several names is stored once.
void write_tensors(const std::string& path, const Tensors& tensors);

/// Returns CPU tensors that own their memory, which never exceeds the file's size. An error names
/// the file, the tensor and the cause.
Tensors read_tensors(const std::string& path);

}  // namespace quip::format
