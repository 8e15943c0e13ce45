#include "format/shards.h"

#include <filesystem>
#include <fstream>
#include <iterator>
#include <set>
#include <vector>

#include "format/json_text.h"

namespace quip::format {
namespace {

constexpr std::string_view kIndexSuffix = ".safetensors.index.json";
constexpr uint64_t kMaxIndexBytes = 100'000'000;

[[noreturn]] void refuse_index(const std::string& path, const std::string& cause) {
  TORCH_CHECK_VALUE(false, "quip: the checkpoint must be a whole index of safetensors files, got '",
                    path, "': ", cause);
}

/// The name of each tensor's shard.
std::map<std::string, std::string> read_index(const std::string& path) {
  std::error_code error;
  const uint64_t size = std::filesystem::file_size(path, error);
  if (error) refuse_index(path, error.message());
  if (size > kMaxIndexBytes) refuse_index(path, c10::str("it has over ", kMaxIndexBytes, " bytes"));
  std::ifstream file(path, std::ios::binary);
  const nlohmann::json index = parse_untrusted({std::istreambuf_iterator<char>(file), {}});
  if (!index.contains("weight_map") || !index["weight_map"].is_object()) {
    refuse_index(path, "it is not JSON with a weight_map");
  }
  std::map<std::string, std::string> shards;
  for (const auto& item : index["weight_map"].items()) {
    const std::string shard = item.value().is_string() ? item.value().get<std::string>() : "";
    if (shard.empty() || shard.find('/') != std::string::npos) {
      refuse_index(path, "the shard of tensor '" + item.key() + "' is not a file beside it");
    }
    shards[item.key()] = shard;
  }
  return shards;
}

Tensors read_shards(const std::string& path) {
  const std::map<std::string, std::string> shards = read_index(path);
  Tensors all;
  std::set<std::string> done;
  for (const auto& [name, shard] : shards) {
    if (!done.insert(shard).second) continue;
    Tensors part = read_tensors(std::filesystem::path(path).replace_filename(shard));
    all.merge(part);
    if (!part.empty()) refuse_index(path, "tensor '" + part.begin()->first + "' is in two shards");
  }
  for (const auto& [name, shard] : shards) {
    if (!all.contains(name))
      refuse_index(path, c10::str("'", shard, "' has no tensor '", name, "'"));
  }
  return all;
}

/// The files that are each a whole checkpoint. One with the usual name of a model's is the only
/// one.
std::vector<std::filesystem::path> checkpoints_in(const std::filesystem::path& folder) {
  for (const char* usual : {"model.safetensors", "model.safetensors.index.json"}) {
    if (std::filesystem::exists(folder / usual)) return {folder / usual};
  }
  std::vector<std::filesystem::path> files;
  std::vector<std::filesystem::path> indices;
  for (const auto& entry : std::filesystem::directory_iterator(folder)) {
    if (entry.path().extension() == ".safetensors") files.push_back(entry.path());
    if (entry.path().string().ends_with(kIndexSuffix)) indices.push_back(entry.path());
  }
  return indices.empty() ? files : indices;
}

}  // namespace

Tensors read_checkpoint(const std::string& path) {
  std::error_code ignored;
  if (!std::filesystem::is_directory(path, ignored)) {
    return path.ends_with(".index.json") ? read_shards(path) : read_tensors(path);
  }
  const std::vector<std::filesystem::path> found = checkpoints_in(path);
  TORCH_CHECK_VALUE(found.size() == 1 && !std::filesystem::is_directory(found.front(), ignored),
                    "quip: a checkpoint's folder must hold one safetensors file or index, got '",
                    path, "' with ", found.size());
  return read_checkpoint(found.front());
}

}  // namespace quip::format
