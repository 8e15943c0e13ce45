#pragma once

#include <c10/util/Exception.h>

#include <algorithm>
#include <array>
#include <exception>
#include <string>

namespace quip {

/// An exception's text, without the C++ backtrace that torch adds to its own.
inline std::string message_of(const std::exception& error) {
  const auto* from_torch = dynamic_cast<const c10::Error*>(&error);
  return from_torch != nullptr ? from_torch->what_without_backtrace() : error.what();
}

/// TorchScript and Python pass on an exception's text but not its type, so this reads both.
inline bool is_lack_of_memory(const std::exception& error) {
  if (dynamic_cast<const c10::OutOfMemoryError*>(&error) != nullptr) return true;
  const std::string message = message_of(error);
  const std::array signs = {"bad_alloc", "MemoryError", "out of memory", "DefaultCPUAllocator",
                            "_ALLOC_FAILED"};  // The last is cuBLAS's, cuSOLVER's and cuDNN's.
  return std::ranges::any_of(
      signs, [&](const char* sign) { return message.find(sign) != std::string::npos; });
}

/// Whether Python's Ctrl-C or exit is passing through, which no fallback may swallow.
inline bool is_interrupt(const std::exception& error) {
  const std::string message = message_of(error);
  return message.starts_with("KeyboardInterrupt") || message.starts_with("SystemExit");
}

/// Strips the leading "quip: ", so that one message can quote another.
inline std::string without_prefix(const std::string& message) {
  const std::string prefix = "quip: ";
  return message.starts_with(prefix) ? message.substr(prefix.size()) : message;
}

/// Spells out control characters, such as in a layer's name, which a terminal would obey.
inline std::string printable(const std::string& text, bool keeps_lines = false) {
  constexpr const char* kDigits = "0123456789abcdef";
  std::string result;
  for (size_t i = 0; i < text.size(); ++i) {
    // In UTF-8, the controls from U+0080 to U+009F are 0xc2 and then their own value.
    const bool is_wide = text[i] == '\xc2' && (text[i + 1] & 0xe0) == 0x80;
    if (is_wide) ++i;
    const auto byte = static_cast<unsigned char>(text[i]);
    if (is_wide || byte == 0x7f || (byte < ' ' && !(keeps_lines && byte == '\n'))) {
      result += {'\\', 'x', kDigits[byte / 16], kDigits[byte % 16]};
    } else {
      result += text[i];
    }
  }
  return result;
}

inline std::string first_line(const std::string& text) {
  const size_t start = text.find_first_not_of('\n');
  return start == std::string::npos ? "" : text.substr(start, text.find('\n', start) - start);
}

}  // namespace quip
