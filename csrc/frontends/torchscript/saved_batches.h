// Sample inputs in a file, with errors that name the file and the cause.
#pragma once

#include <ATen/core/ivalue.h>

#include <string>
#include <vector>

namespace quip::torchscript {

/// Reads what torch.save wrote for a list of batches, or for one batch that is a tensor, a dict or
/// a tokenizer's output. A safetensors file is one dict.
std::vector<c10::IValue> load_batches(const std::string& path);

}  // namespace quip::torchscript
