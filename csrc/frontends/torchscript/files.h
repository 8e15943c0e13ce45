// TorchScript models as files, with errors that name the file and the cause.
#pragma once

#include <torch/csrc/jit/api/module.h>

#include <string>

namespace quip::torchscript {

struct ModelFile {
  torch::jit::Module module;
  /// What was saved beside the model, such as its configuration.
  torch::jit::ExtraFilesMap extra_files;

  static ModelFile load(const std::string& path, bool onto_cpu);
  /// The bytes of the file. torch's own writer may end the process if a disk fills up.
  std::string serialize() const;
};

enum class FileKind { kSafetensors, kNumpy, kOther };

/// By the file's first bytes. One that cannot be read is of kind kOther.
FileKind kind_of_file(const std::string& path);

/// Tells torch.jit.save's archives from torch.save's. For any other file it throws the cause.
bool is_torchscript(const std::string& path);

}  // namespace quip::torchscript
