#include "format/crc32.h"

#include <array>
#include <cstring>

namespace quip::format {
namespace {

/// Entry [k][b] is the remainder of the byte b followed by k zero bytes.
constexpr auto kRemainders = [] {
  constexpr uint32_t kPolynomial = 0xEDB88320;
  std::array<std::array<uint32_t, 256>, 8> table{};
  for (uint32_t byte = 0; byte < 256; ++byte) {
    uint32_t value = byte;
    for (auto& row : table) {
      for (int bit = 0; bit < 8; ++bit) value = (value >> 1) ^ ((value & 1) != 0 ? kPolynomial : 0);
      row[byte] = value;
    }
  }
  return table;
}();

}  // namespace

uint32_t crc32(std::string_view bytes, uint32_t crc) {
  crc = ~crc;
  for (; bytes.size() >= sizeof(uint64_t); bytes.remove_prefix(sizeof(uint64_t))) {
    uint64_t word = 0;
    std::memcpy(&word, bytes.data(), sizeof word);
    word ^= crc;
    crc = 0;
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) crc ^= kRemainders[7 - k][(word >> (8 * k)) & 0xFF];
  }
  for (const char byte : bytes) {
    crc = (crc >> 8) ^ kRemainders[0][(crc ^ static_cast<uint8_t>(byte)) & 0xFF];
  }
  return ~crc;
}

}  // namespace quip::format
