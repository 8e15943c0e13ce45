#include "frontends/torchscript/files.h"

#include <caffe2/serialize/inline_container.h>
#include <quip/compat.h>
#include <torch/csrc/jit/serialization/import.h>
#include <torch/csrc/jit/serialization/pickle.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <string_view>

#include "base/message.h"
#include "frontends/torchscript/old_unpickler.h"

namespace quip::torchscript {
namespace {

/// The record that TorchScript archives have and those of torch.save lack.
constexpr const char* kTorchScriptRecord = "constants.pkl";

std::vector<std::string> archive_records(const std::string& path) {
  TORCH_CHECK(!std::filesystem::is_directory(path), "it is a folder");
  std::ifstream file(path, std::ios::binary);
  TORCH_CHECK(file.is_open(), std::strerror(errno));
  std::string magic(2, '\0');
  file.read(magic.data(), 2);
  TORCH_CHECK(file.gcount() != 0, "it is empty");
  TORCH_CHECK(magic == "PK", "it is not a zip archive, which is what torch writes");
  try {
    return caffe2::serialize::PyTorchStreamReader(path).getAllRecords();
  } catch (const std::exception&) {
    TORCH_CHECK(false, "it is cut short or damaged, or torch did not write it");
  }
}

c10::IValue unpickle(const std::string& path) {
  try {
    if (kHasOldUnpickler) return torch::jit::pickle_load(for_old_unpickler(path));
    std::vector<char> bytes(std::filesystem::file_size(path));
    std::ifstream(path, std::ios::binary)
        .read(bytes.data(), static_cast<std::streamsize>(bytes.size()));
    return torch::jit::pickle_load(bytes);
  } catch (const std::exception&) {
    // torch's own message asks for a bug report.
    TORCH_CHECK(false, "it is damaged, or holds objects of another kind, such as an OrderedDict");
  }
}

bool is_torchscript(const std::vector<std::string>& records) {
  return std::ranges::find(records, kTorchScriptRecord) != records.end();
}

}  // namespace

ModelFile ModelFile::load(const std::string& path, bool onto_cpu) {
  try {
    const std::vector<std::string> records = archive_records(path);
    TORCH_CHECK(is_torchscript(records),
                "it holds no TorchScript code; write it with torch.jit.save");
    ModelFile file;
    constexpr std::string_view kExtra = "extra/";
    for (const std::string& record : records) {
      if (record.starts_with(kExtra)) file.extra_files[record.substr(kExtra.size())];
    }
    const auto device = onto_cpu ? Optional<at::Device>(at::kCPU) : Optional<at::Device>();
    file.module = torch::jit::load(path, device, file.extra_files);
    return file;
  } catch (const std::exception& error) {
    TORCH_CHECK_VALUE(false, "quip: the model must be a TorchScript file, got '", path,
                      "': ", message_of(error));
  }
}

std::string ModelFile::serialize() const {
  std::ostringstream bytes;
  module.save(bytes, extra_files);
  TORCH_CHECK(bytes.good(), "quip: there is not enough memory to write the model");
  return std::move(bytes).str();
}

std::vector<c10::IValue> load_batches(const std::string& path) {
  try {
    TORCH_CHECK(!is_torchscript(archive_records(path)), "it is a TorchScript model");
    const c10::IValue saved = unpickle(path);
    if (saved.isList()) return saved.toListRef().vec();
    TORCH_CHECK(
        !saved.isTuple(),
        "it holds a tuple; save [batch] for one batch of several arguments, or list(batches)");
    TORCH_CHECK(saved.isTensor() || saved.isGenericDict(), "it holds a ", saved.tagKind());
    return {saved};
  } catch (const std::exception& error) {
    TORCH_CHECK_VALUE(
        false,
        "quip: the batches must be a torch.save of a list of tensors, tuples or plain "
        "dicts, or of one tensor, got '",
        path, "': ", first_line(message_of(error)));
  }
}

}  // namespace quip::torchscript
