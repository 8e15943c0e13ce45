#include "options/json.h"

#include <c10/util/Exception.h>

#include <limits>
#include <nlohmann/json.hpp>

#include "options/table.h"

namespace quip {
namespace {

using Json = nlohmann::ordered_json;

void require(bool holds, const std::string& name, const char* kind, const Json& value) {
  TORCH_CHECK_TYPE(holds, "quip: ", name, " must be ", kind, ", got ", value.dump());
}

void read(const std::string& name, const Json& value, bool& field) {
  require(value.is_boolean(), name, "true or false", value);
  field = value.get<bool>();
}

void read(const std::string& name, const Json& value, int64_t& field) {
  const bool too_large =
      value.is_number_unsigned() && value.get<uint64_t>() > std::numeric_limits<int64_t>::max();
  require(value.is_number_integer() && !too_large, name, "an integer below 2^63", value);
  field = value.get<int64_t>();
}

void read(const std::string& name, const Json& value, double& field) {
  require(value.is_number(), name, "a number", value);
  field = value.get<double>();
}

void read(const std::string& name, const Json& value, std::string& field) {
  require(value.is_string(), name, "a string", value);
  field = value.get<std::string>();
}

void read(const std::string& name, const Json& value, std::vector<std::string>& field) {
  require(value.is_array(), name, "a list of patterns", value);
  for (const Json& element : value) read("a pattern in " + name, element, field.emplace_back());
}

void read(const std::string& name, const Json& value, Options::LayerBits& field) {
  require(value.is_object(), name, "a mapping of patterns to widths", value);
  for (const auto& item : value.items()) {
    read(name + " of '" + item.key() + "'", item.value(), field.emplace_back(item.key(), 0).second);
  }
}

template <typename T>
void read(const std::string& name, const Json& value, std::optional<T>& field) {
  read(name, value, field.emplace());
}

}  // namespace

Options options_from_json(const std::string& text) {
  Json given = Json::parse(text, /*cb=*/nullptr, /*allow_exceptions=*/false);
  TORCH_CHECK_VALUE(given.is_object(), "quip: options must be a JSON object, got ", text);
  Options options;
  std::string known;
  const auto take = [&](const std::string& name, auto& field) {
    if (!given[name].is_null()) read(name, given[name], field);
    given.erase(name);
    known += (known.empty() ? "" : ", ") + name;
  };
  take("bits", options.bits());
  take("size", options.size());
  take("head_bits", options.head_bits());
  take("layer_bits", options.layer_bits());
  take("skip", options.skip());
  take("work_folder", options.work_folder());
  take("activation_bytes", options.activation_bytes());
  take("seed", options.seed());
  take("recipe", options.recipe());
  take("diagnostics", options.diagnostics());
  for_each_override(options,
                    [&](const char* name, auto& field, const char*) { take(name, field); });
  TORCH_CHECK_TYPE(given.empty(), "quip: an option must be one of ", known, ", got '",
                   given.begin().key(), "'");
  options.validate();
  return options;
}

}  // namespace quip
