#include "format/crc32.h"

#include <zlib.h>

namespace quip::format {

uint32_t crc32(std::string_view bytes, uint32_t crc) {
  // An empty tensor's data is null, which zlib takes as a request to start again.
  if (bytes.empty()) return crc;
  return crc32_z(crc, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size());
}

}  // namespace quip::format
