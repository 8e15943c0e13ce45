#include "model/job/nameless_file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <string>

#include "format/output_file.h"

namespace quip::model {
namespace {

/// Writing fails cleanly on a full disk, where a store into the map would raise SIGBUS.
bool fill(int file, size_t bytes, const void* content) {
  if (content != nullptr)
    return format::write_all(file, {static_cast<const char*>(content), bytes});
  const std::string zeros(std::min(bytes, size_t{1} << 20), '\0');
  for (size_t done = 0; done < bytes; done += zeros.size()) {
    if (!format::write_all(file, std::string_view(zeros).substr(0, bytes - done))) return false;
  }
  return true;
}

}  // namespace

void* map_nameless_file(const std::filesystem::path& folder, size_t bytes, const void* content) {
  std::string name = folder / ".quip-XXXXXX";
  const int file = mkostemp(name.data(), O_CLOEXEC);
  const bool is_filled = file >= 0 && unlink(name.c_str()) == 0 && fill(file, bytes, content);
  void* address =
      is_filled ? mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0) : MAP_FAILED;
  const int cause = errno;
  if (file >= 0) close(file);
  errno = cause;
  return address != MAP_FAILED ? address : nullptr;
}

}  // namespace quip::model
