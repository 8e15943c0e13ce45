// Checkpoints that C++ and Python share: safetensors files, with tensors named as in state_dict.
#pragma once

#include <string>

namespace torch::nn {
class Module;
}

namespace quip {

/// Writes a dense or quantized model's tensors. The file appears whole or not at all.
void save(const torch::nn::Module& model, const std::string& path);

/// Fills a model of the same structure. Each layer becomes dense or quantized, as the file's is.
/// `path` is a file, an index of shards, or a folder with either. A call that throws leaves the
/// model as it was.
void load(torch::nn::Module& model, const std::string& path);

}  // namespace quip
