// Memory in a file without a name. The system can drop it and read it again, and the disk gets its
// room back when the process ends, however that happens.
#pragma once

#include <cstddef>
#include <filesystem>

namespace quip::model {

/// Maps `bytes` of a new file in `folder`, which holds a copy of `content` unless that is null.
/// munmap frees it. Returns null if that fails, and errno says why.
void* map_nameless_file(const std::filesystem::path& folder, size_t bytes, const void* content);

}  // namespace quip::model
