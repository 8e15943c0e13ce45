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

template <typename T>
void write(const T& field, Json& value) {
  value = field;
}

template <typename T>
void write(const std::optional<T>& field, Json& value) {
  if (field) value = *field;
}

}  // namespace

Options options_from_json(const std::string& text) {
  Json given = Json::parse(text, /*cb=*/nullptr, /*allow_exceptions=*/false);
  TORCH_CHECK_VALUE(given.is_object(), "quip: options must be a JSON object, got ", text);
  Options options;
  std::string known;
  for_each_option(options, [&](const OptionRow& row, auto& field) {
    if (!given[row.name].is_null()) read(row.name, given[row.name], field);
    given.erase(row.name);
    known += c10::str(known.empty() ? "" : ", ", row.name);
  });
  TORCH_CHECK_TYPE(given.empty(), "quip: an option must be one of ", known, ", got '",
                   given.begin().key(), "'");
  options.validate();
  return options;
}

std::string rounding_options_as_json(const Options& options) {
  Json given;
  for_each_option(options, [&](const OptionRow& row, const auto& field) {
    Json value;
    write(field, value);
    if (row.scope != Scope::kRun && !value.is_null()) given[row.name] = value;
  });
  return given.dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

}  // namespace quip
