// The safetensors format, with a checksum for each tensor. docs/format.md describes the metadata.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <map>
#include <string>

namespace quip::format {

using Tensors = std::map<std::string, at::Tensor>;

/// The file appears whole or not at all. A tensor that has several names is stored once.
void write_tensors(const std::string& path, const Tensors& tensors);

/// Returns CPU tensors that own their memory, which never exceeds the file's size. An error names
/// the file, the tensor and the cause.
Tensors read_tensors(const std::string& path);

/// The same checks, with one tensor in memory at a time.
void check_file(const std::string& path);

/// A tensor's entry in the metadata. It covers the name, type and shape too.
uint32_t checksum(const std::string& name, const at::Tensor& tensor);

}  // namespace quip::format
