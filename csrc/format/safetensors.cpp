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
#include <optional>
#include <set>
#include <tuple>

#include "format/crc32.h"
#include "format/json_text.h"
#include "format/output_file.h"

namespace quip::format {
namespace {

static_assert(std::endian::native == std::endian::little, "safetensors files are little-endian");

using Json = nlohmann::json;

constexpr const char* kMetadata = "__metadata__";
constexpr const char* kChecksums = "quip.crc32";
constexpr const char* kAliases = "quip.aliases";
constexpr uint64_t kMaxHeaderBytes = 100'000'000;

/// The format's types, with torch's names for them, because not every version of torch has each.
struct FileType {
  std::string_view name;
  std::string_view torch_name;
};
constexpr auto kTypes = std::to_array<FileType>({
    {"F64", "Double"},
    {"F32", "Float"},
    {"F16", "Half"},
    {"BF16", "BFloat16"},
    {"C64", "ComplexFloat"},
    {"I64", "Long"},
    {"I32", "Int"},
    {"I16", "Short"},
    {"I8", "Char"},
    {"U64", "UInt64"},
    {"U32", "UInt32"},
    {"U16", "UInt16"},
    {"U8", "Byte"},
    {"BOOL", "Bool"},
    {"F8_E4M3", "Float8_e4m3fn"},
    {"F8_E4M3FNUZ", "Float8_e4m3fnuz"},
    {"F8_E5M2", "Float8_e5m2"},
    {"F8_E5M2FNUZ", "Float8_e5m2fnuz"},
    {"F8_E8M0", "Float8_e8m0fnu"},
    {"F6_E2M3", ""},
    {"F6_E3M2", ""},
    {"F4", "Float4_e2m1fn_x2"},
});
/// An element of torch's holds two of these, side by side in the last dimension.
constexpr std::string_view kPairedType = "F4";

std::optional<at::ScalarType> torch_type(const FileType& type) {
  for (int index = 0; index < static_cast<int>(at::ScalarType::Undefined); ++index) {
    const auto candidate = static_cast<at::ScalarType>(index);
    if (c10::toString(candidate) == type.torch_name) return candidate;
  }
  return std::nullopt;
}

std::string_view type_name(const std::string& name, const at::Tensor& tensor) {
  const std::string_view torch_name = c10::toString(tensor.scalar_type());
  const auto* found = std::ranges::find(kTypes, torch_name, &FileType::torch_name);
  TORCH_CHECK_TYPE(found != kTypes.end(), "quip: tensor '", name,
                   "' must have a type that safetensors stores, got ", torch_name);
  return found->name;
}

std::vector<int64_t> stored_shape(const std::string& name, const at::Tensor& tensor) {
  std::vector<int64_t> shape = tensor.sizes().vec();
  if (type_name(name, tensor) != kPairedType) return shape;
  TORCH_CHECK_VALUE(!shape.empty(), "quip: tensor '", name,
                    "' of 4-bit floats must have a dimension, got a scalar");
  shape.back() *= 2;
  return shape;
}

std::string_view bytes_of(const at::Tensor& tensor) {
  return {static_cast<const char*>(tensor.data_ptr()), tensor.nbytes()};
}

/// Its bytes are those that a file stores.
at::Tensor as_stored(const at::Tensor& tensor) {
  return tensor.detach().cpu().resolve_conj().resolve_neg().contiguous();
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
      result.emplace_back(name, as_stored(tensor));
    } else {
      aliases[name] = first->second;
    }
  }
  std::ranges::stable_sort(result, std::greater(),
                           [](const auto& item) { return item.second.element_size(); });
  return result;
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
    if (length > kMaxHeaderBytes || !may_start_object(file_.peek()))
      refuse("it is a file of another kind");
    if (length > size - sizeof length) refuse("it is cut short in its header");
    std::string text(length, '\0');
    file_.read(text.data(), static_cast<std::streamsize>(length));
    header_ = parse_untrusted(text);
    if (!header_.is_object()) refuse("its header is damaged");
    data_size_ = size - sizeof length - length;
  }

  /// Unless it `keeps_all`, only the tensors that have a second name stay in the result.
  Tensors read(bool keeps_all) && {
    check_metadata();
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
    const std::set<Json> aliased(aliases.begin(), aliases.end());
    for (const Entry& entry : entries()) {
      verify(entry.name, tensors[entry.name] = read_tensor(entry));
      if (!keeps_all && !aliased.contains(entry.name)) tensors.erase(entry.name);
    }
    for (const auto& item : aliases.items()) {
      const Json& target = item.value();
      if (!target.is_string() || !header_.contains(target.get<std::string>()) ||
          !tensors.emplace(item.key(), tensors.at(target.get<std::string>())).second) {
        refuse(item.key(), "is a second name for no tensor of the file");
      }
      verify(item.key(), tensors.at(item.key()));
    }
    for (const auto& [name, tensor] : tensors) {
      // The format takes any byte for a boolean, and C++ only 0 and 1.
      if (tensor.scalar_type() == at::kBool) tensor.view(at::kByte).clamp_max_(1);
    }
    return tensors;
  }

 private:
  struct Entry {
    std::string name;
    at::ScalarType type;
    std::vector<int64_t> shape;
    int64_t begin;
    int64_t end;
  };

  static bool may_start_object(int byte) {
    return std::string_view("{ \t\r\n").find(static_cast<char>(byte)) != std::string_view::npos;
  }

  [[noreturn]] void refuse(const std::string& cause) const {
    TORCH_CHECK_VALUE(false, "quip: the checkpoint must be a whole safetensors file, got '", path_,
                      "': ", cause);
  }
  [[noreturn]] void refuse(const std::string& name, const std::string& cause) const {
    refuse("tensor '" + name + "' " + cause);
  }

  void check_metadata() const {
    if (!header_.contains(kMetadata) || header_[kMetadata].is_null()) return;
    const Json& metadata = header_[kMetadata];
    const auto is_text = [](const Json& value) { return value.is_string(); };
    if (!metadata.is_object() || !std::all_of(metadata.begin(), metadata.end(), is_text)) {
      refuse("its metadata must hold only strings");
    }
  }

  /// Metadata holds only strings, so a table is JSON inside one. Null if there is none.
  Json table(const char* key) const {
    if (!header_.contains(kMetadata) || !header_[kMetadata].contains(key)) return {};
    const Json& text = header_[kMetadata][key];
    Json parsed = parse_untrusted(text.get<std::string>());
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

  Entry entry_of(const std::string& name, const Json& fields) const {
    const bool typed = fields.contains("dtype") && fields["dtype"].is_string();
    const std::string dtype = typed ? fields["dtype"].get<std::string>() : "";
    const auto* known = std::ranges::find(kTypes, dtype, &FileType::name);
    if (known == kTypes.end()) refuse(name, "has the unknown type '" + dtype + "'");
    const std::optional<at::ScalarType> type = torch_type(*known);
    if (!type) refuse(name, "has the type '" + dtype + "', which this version of torch lacks");
    std::vector<int64_t> shape = counts(name, fields, "shape");
    const std::vector<int64_t> span = counts(name, fields, "data_offsets");
    if (dtype == kPairedType) {
      if (shape.empty() || shape.back() % 2 != 0) refuse(name, "has an odd row of 4-bit floats");
      shape.back() /= 2;
    }

    // Sizes of zero are left out, so that the strides of an empty tensor cannot overflow either.
    auto bytes = static_cast<int64_t>(c10::elementSize(*type));
    for (const int64_t size : shape) {
      if (size != 0 && __builtin_mul_overflow(bytes, size, &bytes)) refuse(name, "is too large");
    }
    if (std::ranges::count(shape, 0) != 0) bytes = 0;
    if (span.size() != 2 || span[1] - span[0] != bytes) {
      refuse(name, "has offsets that do not fit its shape");
    }
    return {name, *type, std::move(shape), span[0], span[1]};
  }

  /// In the order of their bytes, which they must cover with no gap or overlap.
  std::vector<Entry> entries() const {
    std::vector<Entry> all;
    for (const auto& item : header_.items()) all.push_back(entry_of(item.key(), item.value()));
    std::ranges::sort(all, {},
                      [](const Entry& entry) { return std::pair(entry.begin, entry.end); });
    int64_t end = 0;
    for (const Entry& entry : all) {
      if (entry.begin < end) refuse(entry.name, "overlaps another");
      if (entry.begin > end) refuse(entry.name, "follows bytes that belong to no tensor");
      if (std::cmp_greater(entry.end, data_size_)) refuse(entry.name, "is cut short");
      end = entry.end;
    }
    if (std::cmp_less(end, data_size_)) {
      refuse(c10::str(data_size_ - end, " of its bytes belong to no tensor"));
    }
    return all;
  }

  /// The entries must come in order.
  at::Tensor read_tensor(const Entry& entry) {
    at::Tensor tensor = at::empty(entry.shape, at::dtype(entry.type));
    if (!file_.read(static_cast<char*>(tensor.data_ptr()), entry.end - entry.begin)) {
      refuse(entry.name, "cannot be read");
    }
    return tensor;
  }

  std::string path_;
  std::ifstream file_;
  Json header_;
  uint64_t data_size_ = 0;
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
                    {"shape", stored_shape(name, tensor)},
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

Tensors read_tensors(const std::string& path) { return Reader(path).read(/*keeps_all=*/true); }

void check_file(const std::string& path) { Reader(path).read(/*keeps_all=*/false); }

uint32_t checksum(const std::string& name, const at::Tensor& tensor) {
  const Json meaning = Json::array({name, type_name(name, tensor), stored_shape(name, tensor)});
  return crc32(bytes_of(as_stored(tensor)), crc32(meaning.dump()));
}

}  // namespace quip::format
