#include "frontends/torchscript/files.h"

#include <caffe2/serialize/inline_container.h>
#include <quip/compat.h>
#include <torch/csrc/jit/serialization/import.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>
#include <sstream>
#include <string_view>

#include "base/message.h"
#include "format/crc32.h"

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

/// The CRC-32 of each record, from the archive's directory. torch writes them, but never reads
/// them.
std::map<std::string, uint32_t> listed_checksums(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  const auto text_at = [&](uint64_t offset, uint64_t size) {
    std::string text(size, '\0');
    file.seekg(static_cast<std::streamoff>(offset)).read(text.data(), std::ssize(text));
    TORCH_CHECK(file.good(), "it is cut short or damaged");
    return text;
  };
  const auto number_at = [&](uint64_t offset, size_t size) {
    uint64_t value = 0;
    std::memcpy(&value, text_at(offset, size).data(), size);
    return value;
  };
  // The offsets are those of the zip format. Past 4 GiB, a wider end record comes before the last.
  const uint64_t size = std::filesystem::file_size(path);
  const uint64_t tail = size - std::min<uint64_t>(size, 1 << 17);
  const uint64_t end = tail + text_at(tail, size - tail).rfind("PK\5\6");
  uint64_t entry = number_at(end + 16, 4);
  if (entry == UINT32_MAX) entry = number_at(number_at(end - 12, 8) + 48, 8);

  std::map<std::string, uint32_t> checksums;
  while (text_at(entry, 4) == "PK\1\2") {
    const std::string name = text_at(entry + 46, number_at(entry + 28, 2));
    checksums[name.substr(name.find('/') + 1)] = number_at(entry + 16, 4);
    entry += 46 + name.size() + number_at(entry + 30, 2) + number_at(entry + 32, 2);
  }
  return checksums;
}

void check_records(const std::string& path) {
  caffe2::serialize::PyTorchStreamReader reader(path);
  for (const auto& [name, checksum] : listed_checksums(path)) {
    if (checksum == 0) continue;  // torch can be told to write none.
    const auto [data, size] = reader.getRecord(name);
    TORCH_CHECK(format::crc32({static_cast<const char*>(data.get()), size}) == checksum,
                "it is damaged: '", name, "' does not match its checksum");
  }
}

}  // namespace

FileKind kind_of_file(const std::string& path) {
  std::string start(256, '\0');
  std::ifstream(path, std::ios::binary).read(start.data(), std::ssize(start));
  // A zip archive begins with the header of its first member, which has the name's length.
  const std::string member = start.substr(30, static_cast<uint8_t>(start[26]));
  if (start.starts_with("\x93NUMPY") || (start.starts_with("PK") && member.ends_with(".npy"))) {
    return FileKind::kNumpy;
  }
  // A length of less than 2^32 in eight bytes, and then JSON.
  const size_t text = start.find_first_not_of(" \t\r\n", 8);
  const bool has_header = start.substr(4, 4) == std::string(4, '\0') &&
                          (text == std::string::npos || start[text] == '{');
  return has_header ? FileKind::kSafetensors : FileKind::kOther;
}

bool is_torchscript(const std::string& path) {
  return std::ranges::count(archive_records(path), std::string_view(kTorchScriptRecord)) != 0;
}

ModelFile ModelFile::load(const std::string& path, bool onto_cpu) {
  try {
    TORCH_CHECK(is_torchscript(path), "it holds no TorchScript code; write it with torch.jit.save");
    check_records(path);
    ModelFile file;
    constexpr std::string_view kExtra = "extra/";
    for (const std::string& record : archive_records(path)) {
      if (record.starts_with(kExtra)) file.extra_files[record.substr(kExtra.size())];
    }
    const auto device = onto_cpu ? Optional<at::Device>(at::kCPU) : Optional<at::Device>();
    file.module = torch::jit::load(path, device, file.extra_files);
    return file;
  } catch (const std::exception& error) {
    if (is_lack_of_memory(error)) throw;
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

}  // namespace quip::torchscript
