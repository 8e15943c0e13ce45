// Moves tensors to nameless files. They stay usable, as file cache that the system can drop and
// read again.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/record_function.h>
#include <c10/core/StorageImpl.h>

#include <cstddef>
#include <optional>
#include <string>
#include <unordered_map>

namespace quip::model {

/// Unset for the system's temporary folder.
using SpillFolder = std::optional<std::string>;

/// Holds what a job keeps for each block, so that its memory does not grow with the depth.
class Shelf {
 public:
  explicit Shelf(SpillFolder folder) : folder_(std::move(folder)) {}

  /// Moves a CPU tensor to disk, unless little has been put here so far, or the disk has no room.
  void put(const at::Tensor& tensor);

 private:
  SpillFolder folder_;
  size_t bytes_ = 0;
};

/// The CPU memory that one batch's operators have made and that is still alive.
class Activations {
 public:
  /// While it lives, it records the storages that operators create on this thread.
  class Watch {
   public:
    explicit Watch(Activations& activations);
    Watch(const Watch&) = delete;
    Watch& operator=(const Watch&) = delete;
    ~Watch();

   private:
    at::RecordFunctionGuard enabled_;
    at::CallbackHandle callback_;
  };

  void add(const c10::Storage& storage);
  /// Moves storages to nameless files in `folder` until at most `most` bytes are left in memory.
  /// Returns the bytes left.
  size_t keep_at_most(size_t most, const SpillFolder& folder);

 private:
  std::unordered_map<const c10::StorageImpl*, c10::weak_intrusive_ptr<c10::StorageImpl>> storages_;
};

}  // namespace quip::model
