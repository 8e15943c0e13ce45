#include "format/safetensors.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>
#include <tuple>

#include "format/crc32.h"
#include "format/output_file.h"

namespace quip::format {
namespace {

static_assert(std::endian::native == std::endian::little, "safetensors files are little-endian");

using Json = nlohmann::json;

constexpr const char* kMetadata = "__metadata__";
constexpr const char* kChecksums = "quip.crc32";
constexpr const char* kAliases = "quip.aliases";
constexpr uint64_t kMaxHeaderBytes = 32'000'000;

using NamedType = std::pair<std::string_view, at::ScalarType>;
constexpr auto kTypes = std::to_array<NamedType>({{"F64", at::kDouble},
                                                  {"F32", at::kFloat},
                                                  {"F16", at::kHalf},
                                                  {"BF16", at::kBFloat16},
                                                  {"C64", at::kComplexFloat},
                                                  {"I64", at::kLong},
                                                  {"I32", at::kInt},
                                                  {"I16", at::kShort},
                                                  {"I8", at::kChar},
                                                  {"U8", at::kByte},
                                                  {"BOOL", at::kBool}});

std::string_view type_name(const std::string& name, const at::Tensor& tensor) {
  const auto* found = std::ranges::find(kTypes, tensor.scalar_type(), &NamedType::second);
  TORCH_CHECK_TYPE(found != kTypes.end(), "quip: tensor '", name,
                   "' must have a type that safetensors stores, got ", tensor.scalar_type());
  return found->first;
}

std::string_view bytes_of(const at::Tensor& tensor) {
  return {static_cast<const char*>(tensor.data_ptr()), tensor.nbytes()};
}

/// The checksum covers the name, type and shape too, which say what the bytes mean.
uint32_t checksum(const std::string& name, const at::Tensor& tensor) {
  const Json meaning = Json::array({name, type_name(name, tensor), tensor.sizes().vec()});
  return crc32(bytes_of(tensor), crc32(meaning.dump()));
}

/// Each distinct tensor under its first name, widest type first so that all are aligned.
std::vector<std::pair<std::string, at::Tensor>> distinct(const Tensors& tensors, Json& aliases) {
  using View = std::tuple<void*, at::ScalarType, std::vector<int64_t>, std::vector<int64_t>>;
  std::map<View, std::string> seen;
  std::vector<std::pair<std::string, at::Tensor>> result;
  for (const auto& [name, tensor] : tensors) {
    TORCH_CHECK_VALUE(tensor.layout() == at::kStrided && !tensor.is_meta() && name != kMetadata,
                      "quip: tensor '", name, "' must be an ordinary one with data, got a ",
                      tensor.layout(), " one on ", tensor.device());
    const View view{tensor.data_ptr(), tensor.scalar_type(), tensor.sizes().vec(),
                    tensor.strides().vec()};
    const auto [first, is_new] = seen.emplace(view, name);
    if (is_new || tensor.numel() == 0) {
      result.emplace_back(name, tensor.detach().cpu().resolve_conj().resolve_neg().contiguous());
    } else {
      aliases[name] = first->second;
    }
  }
  std::ranges::stable_sort(result, std::greater(),
                           [](const auto& item) { return item.second.element_size(); });
  return result;
}

/// Returns a non-object for text that is not JSON, or whose many brackets would exhaust memory.
Json parse(const std::string& text) {
  const size_t opened = std::ranges::count_if(text, [](char c) { return c == '[' || c == '{'; });
  if (opened > 1024 + text.size() / 12) return {};
  return Json::parse(text, /*cb=*/nullptr, /*allow_exceptions=*/false);
}

class Reader {
 public:
  explicit Reader(const std::string& path) : path_(path) {
    std::error_code error;
    const uint64_t size = std::filesystem::file_size(path, error);
    if (error) refuse(error.message());
    file_.open(path, std::ios::binary);
    if (!file_.is_open()) refuse(std::strerror(errno));

    uint64_t length = 0;
    if (size < sizeof length) refuse(size == 0 ? "it is empty" : "it is cut short");
    file_.read(reinterpret_cast<char*>(&length), sizeof length);
    if (length > kMaxHeaderBytes || file_.peek() != '{') refuse("it is a file of another kind");
    if (length > size - sizeof length) refuse("it is cut short in its header");
    std::string text(length, '\0');
    file_.read(text.data(), static_cast<std::streamsize>(length));
    header_ = parse(text);
    if (!header_.is_object()) refuse("its header is damaged");
    data_start_ = sizeof length + length;
    data_size_ = size - data_start_;
    unclaimed_ = data_size_;
  }

  Tensors read() && {
    const Json checksums = table(kChecksums);
    const Json aliases = table(kAliases);
    header_.erase(kMetadata);
    const auto verify = [&](const std::string& name, const at::Tensor& tensor) {
      // Files that other programs wrote have no checksums.
      if (!checksums.is_null() &&
          (!checksums.contains(name) || checksums[name] != checksum(name, tensor))) {
        refuse(name, "does not match its checksum, so the file was altered or damaged");
      }
    };
    Tensors tensors;
    for (const auto& item : header_.items()) {
      verify(item.key(), tensors[item.key()] = read_tensor(item.key(), item.value()));
    }
    if (unclaimed_ != 0) refuse(c10::str(unclaimed_, " of its bytes belong to no tensor"));
    for (const auto& item : aliases.items()) {
      const Json& target = item.value();
      if (!target.is_string() || !header_.contains(target.get<std::string>()) ||
          !tensors.emplace(item.key(), tensors.at(target.get<std::string>())).second) {
        refuse(item.key(), "is a second name for no tensor of the file");
      }
      verify(item.key(), tensors.at(item.key()));
    }
    return tensors;
  }

 private:
  [[noreturn]] void refuse(const std::string& cause) const {
    TORCH_CHECK_VALUE(false, "quip: the checkpoint must be a whole safetensors file, got '", path_,
                      "': ", cause);
  }
  [[noreturn]] void refuse(const std::string& name, const std::string& cause) const {
    refuse("tensor '" + name + "' " + cause);
  }

  /// Metadata holds only strings, so a table is JSON inside one. Null if there is none.
  Json table(const char* key) const {
    if (!header_.contains(kMetadata) || !header_[kMetadata].contains(key)) return {};
    const Json& text = header_[kMetadata][key];
    Json parsed = text.is_string() ? parse(text.get<std::string>()) : Json();
    if (!parsed.is_object()) refuse(c10::str("its metadata '", key, "' is damaged"));
    return parsed;
  }

  std::vector<int64_t> counts(const std::string& name, const Json& entry, const char* key) const {
    constexpr size_t kMaxDimensions = 64;
    const auto is_count = [](const Json& value) {
      return value.is_number_unsigned() && value.get<int64_t>() >= 0;
    };
    if (!entry.contains(key) || !entry[key].is_array() || entry[key].size() > kMaxDimensions ||
        !std::all_of(entry[key].begin(), entry[key].end(), is_count)) {
      refuse(name, c10::str("has no valid ", key));
    }
    return entry[key].get<std::vector<int64_t>>();
  }

  at::Tensor read_tensor(const std::string& name, const Json& entry) {
    const bool typed = entry.contains("dtype") && entry["dtype"].is_string();
    const std::string dtype = typed ? entry["dtype"].get<std::string>() : "";
    const auto* type = std::ranges::find(kTypes, dtype, &NamedType::first);
    if (type == kTypes.end()) refuse(name, "has the unknown type '" + dtype + "'");
    const std::vector<int64_t> shape = counts(name, entry, "shape");
    const std::vector<int64_t> span = counts(name, entry, "data_offsets");

    // Sizes of zero are left out, so that the strides of an empty tensor cannot overflow either.
    auto bytes = static_cast<int64_t>(c10::elementSize(type->second));
    for (const int64_t size : shape) {
      if (size != 0 && __builtin_mul_overflow(bytes, size, &bytes)) refuse(name, "is too large");
    }
    if (std::ranges::count(shape, 0) != 0) bytes = 0;
    if (span.size() != 2 || span[1] - span[0] != bytes) {
      refuse(name, "has offsets that do not fit its shape");
    }
    if (std::cmp_greater(span[1], data_size_)) refuse(name, "is cut short");
    if (std::cmp_greater(bytes, unclaimed_)) refuse(name, "overlaps another");
    unclaimed_ -= bytes;

    at::Tensor tensor = at::empty(shape, at::dtype(type->second));
    file_.seekg(static_cast<std::streamoff>(data_start_ + span[0]));
    if (!file_.read(static_cast<char*>(tensor.data_ptr()), bytes)) refuse(name, "cannot be read");
    const auto is_bool = [](char byte) { return byte == 0 || byte == 1; };
    if (type->second == at::kBool && !std::ranges::all_of(bytes_of(tensor), is_bool)) {
      refuse(name, "holds a boolean that is neither 0 nor 1");
    }
    return tensor;
  }

  std::string path_;
  std::ifstream file_;
  Json header_;
  uint64_t data_start_ = 0;
  uint64_t data_size_ = 0;
  uint64_t unclaimed_ = 0;
};

}  // namespace

void write_tensors(const std::string& path, const Tensors& tensors) {
  OutputFile file("quip: path", path, {});
  Json header = Json::object();
  Json aliases = Json::object();
  Json checksums = Json::object();
  const auto stored = distinct(tensors, aliases);
  size_t offset = 0;
  for (const auto& [name, tensor] : stored) {
    header[name] = {{"dtype", type_name(name, tensor)},
                    {"shape", tensor.sizes().vec()},
                    {"data_offsets", {offset, offset + tensor.nbytes()}}};
    checksums[name] = checksum(name, tensor);
    offset += tensor.nbytes();
  }
  const Tensors by_name(stored.begin(), stored.end());
  for (const auto& item : aliases.items()) {
    checksums[item.key()] = checksum(item.key(), by_name.at(item.value().get<std::string>()));
  }
  header[kMetadata] = {
      {"format", "pt"}, {kChecksums, checksums.dump()}, {kAliases, aliases.dump()}};

  std::string text = header.dump();
  text.append(-text.size() % sizeof(uint64_t), ' ');
  const uint64_t length = text.size();
  TORCH_CHECK_VALUE(length <= kMaxHeaderBytes,
                    "quip: a checkpoint's list of tensors must take at most ", kMaxHeaderBytes,
                    " bytes, got ", length);
  std::vector<std::string_view> parts = {{reinterpret_cast<const char*>(&length), sizeof length},
                                         text};
  for (const auto& item : stored) parts.push_back(bytes_of(item.second));
  file.stage(parts);
  file.commit();
}

Tensors read_tensors(const std::string& path) { return Reader(path).read(); }

}  // namespace quip::format
