#pragma once

#include <nlohmann/json.hpp>
#include <string>

namespace quip::format {

/// Returns a non-object for text that is not JSON, or whose many brackets would exhaust memory.
inline nlohmann::json parse_untrusted(const std::string& text) {
  size_t opened = 0;
  bool in_string = false;
  for (size_t place = 0; place < text.size(); ++place) {
    const char letter = text[place];
    // The parser would take a zero for the end of the text.
    if (letter == '\0') return {};
    if (letter == '\\') ++place;
    if (letter == '"') in_string = !in_string;
    if (!in_string && (letter == '[' || letter == '{')) ++opened;
  }
  if (opened > 1024 + text.size() / 12) return {};
  return nlohmann::json::parse(text, /*cb=*/nullptr, /*allow_exceptions=*/false);
}

}  // namespace quip::format
