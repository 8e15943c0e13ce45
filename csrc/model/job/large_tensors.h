// Where the process's large CPU tensors get their memory while a job runs.
#pragma once

#include <filesystem>

namespace quip::model {

/// Calibration makes and drops the same large tensors again and again. The C library gives each
/// back to the system, and the page faults of the next take a sixth of the time. While one of these
/// lives, a tensor that is freed keeps its memory for the next of its size instead. The process
/// then holds little more for such tensors than the most that were alive at once.
class RecycledMemory {
 public:
  RecycledMemory();
  RecycledMemory(const RecycledMemory&) = delete;
  RecycledMemory& operator=(const RecycledMemory&) = delete;
  ~RecycledMemory();
};

/// While one lives, each new large tensor lies in a nameless file of `folder`, if that has room. It
/// is for a program that owns its process, since it holds for all threads.
class MemoryOnDisk {
 public:
  explicit MemoryOnDisk(const std::filesystem::path& folder);
  MemoryOnDisk(const MemoryOnDisk&) = delete;
  MemoryOnDisk& operator=(const MemoryOnDisk&) = delete;
  ~MemoryOnDisk();

 private:
  RecycledMemory recycled_;
};

}  // namespace quip::model
