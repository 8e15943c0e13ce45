// TorchScript models and saved batches as files, with errors that name the file and the cause.
#pragma once

#include <torch/csrc/jit/api/module.h>

#include <string>
#include <vector>

namespace quip::torchscript {

struct ModelFile {
  torch::jit::Module module;
  /// What was saved beside the model, such as its configuration.
  torch::jit::ExtraFilesMap extra_files;

  static ModelFile load(const std::string& path, bool onto_cpu);
  /// The bytes of the file. torch's own writer may end the process if a disk fills up.
  std::string serialize() const;
};

/// Reads what torch.save wrote for a list of batches, or for one batch that is a tensor or a dict.
std::vector<c10::IValue> load_batches(const std::string& path);

}  // namespace quip::torchscript
