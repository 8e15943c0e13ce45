#pragma once

#include <cstdint>
#include <string_view>

namespace quip::format {

/// zlib's CRC-32 of `bytes`, continued from the `crc` of what came before them.
uint32_t crc32(std::string_view bytes, uint32_t crc = 0);

}  // namespace quip::format
