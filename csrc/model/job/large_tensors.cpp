#include "model/job/large_tensors.h"

#include <c10/core/CPUAllocator.h>
#include <pthread.h>
#include <sys/mman.h>
#include <torch/version.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <list>
#include <mutex>
#include <unordered_map>

#include "model/job/nameless_file.h"

namespace quip::model {
namespace {

constexpr size_t kLeastRecycledBytes = size_t{128} << 10;
constexpr size_t kLeastBytesOnDisk = size_t{512} << 10;
/// A process has about 65,000 memory maps.
constexpr size_t kMostOnDisk = 16384;

/// One of eight sizes between two powers of two.
size_t size_class(size_t bytes) {
  const size_t step = std::bit_floor(bytes) / 8;
  return (bytes + step - 1) / step * step;
}

void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = size_t{2} << 20;
  if (bytes < 2 * kHugePage || std::align(kHugePage, kHugePage, data, bytes) == nullptr) return;
  madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

/// All its memory comes from the allocator that it replaces, and either may free what the other
/// gave: oneDNN frees through whichever is current.
class Recycler : public c10::Allocator {
 public:
  /// Never destroyed, since tensors refer to it.
  static Recycler& instance() {
    static auto* const recycler = new Recycler();
    return *recycler;
  }

  void begin() {
    const std::lock_guard lock(mutex_);
    if (users_++ == 0 && c10::GetCPUAllocator() == source_ && source_->raw_deleter() != nullptr)
      c10::SetCPUAllocator(this);
  }

  void end() {
    const std::lock_guard lock(mutex_);
    if (--users_ > 0) return;
    if (c10::GetCPUAllocator() == this) c10::SetCPUAllocator(source_);
    while (!idle_.empty()) drop_oldest();
    lent_.clear();
    lent_bytes_ = most_lent_bytes_ = 0;
  }

  /// Empty for none.
  void use_folder(const std::filesystem::path& folder) {
    const std::lock_guard lock(mutex_);
    folder_ = folder;
  }

#if TORCH_VERSION_MAJOR * 100 + TORCH_VERSION_MINOR >= 203
  c10::DataPtr allocate(size_t bytes) override { return lend(bytes); }
  void copy_data(void* target, const void* from, size_t bytes) const override {
    std::memcpy(target, from, bytes);
  }
#else
  c10::DataPtr allocate(size_t bytes) const override { return instance().lend(bytes); }
#endif
  c10::DeleterFnPtr raw_deleter() const override { return &take_back; }

 private:
  struct Piece {
    void* data;
    size_t bytes;
  };

  Recycler() {
    const auto unlock = [] { instance().mutex_.unlock(); };
    pthread_atfork([] { instance().mutex_.lock(); }, unlock, unlock);
  }

  c10::DataPtr lend(size_t bytes) {
    if (bytes < kLeastRecycledBytes) return source_->allocate(bytes);
    const std::lock_guard lock(mutex_);
    if (users_ == 0) return source_->allocate(bytes);
    if (!folder_.empty() && bytes >= kLeastBytesOnDisk && on_disk_.size() < kMostOnDisk) {
      if (void* data = map_nameless_file(folder_, bytes, /*content=*/nullptr)) {
        on_disk_[data] = bytes;
        return {data, data, &take_back, at::kCPU};
      }
    }
    Piece piece{nullptr, size_class(bytes)};
    if (const auto found = std::ranges::find(idle_, piece.bytes, &Piece::bytes);
        found != idle_.end()) {
      piece = *found;
      idle_.erase(found);
      idle_bytes_ -= piece.bytes;
    } else {
      // The stages take turns, and each has sizes of its own.
      constexpr size_t kSpareBytes = size_t{128} << 20;
      const size_t most = most_lent_bytes_ + std::min(most_lent_bytes_ / 4, kSpareBytes);
      while (!idle_.empty() && lent_bytes_ + idle_bytes_ + piece.bytes > most) drop_oldest();
      piece.data = source_->raw_allocate(piece.bytes);
      ask_for_huge_pages(piece.data, piece.bytes);
    }
    lent_[piece.data] = piece.bytes;
    lent_bytes_ += piece.bytes;
    most_lent_bytes_ = std::max(most_lent_bytes_, lent_bytes_);
    return {piece.data, piece.data, &take_back, at::kCPU};
  }

  static void take_back(void* data) {
    Recycler& self = instance();
    const std::lock_guard lock(self.mutex_);
    if (const auto file = self.on_disk_.extract(data); !file.empty()) {
      munmap(data, file.mapped());
      return;
    }
    const auto entry = self.lent_.extract(data);
    if (entry.empty()) return self.source_->raw_deallocate(data);
    self.idle_.push_front({data, entry.mapped()});
    self.lent_bytes_ -= entry.mapped();
    self.idle_bytes_ += entry.mapped();
  }

  void drop_oldest() {
    source_->raw_deallocate(idle_.back().data);
    idle_bytes_ -= idle_.back().bytes;
    idle_.pop_back();
  }

  c10::Allocator* const source_ = c10::GetCPUAllocator();
  std::mutex mutex_;
  int users_ = 0;
  std::filesystem::path folder_;
  /// The bytes of each piece, by its address.
  std::unordered_map<void*, size_t> on_disk_;
  std::unordered_map<void*, size_t> lent_;
  /// The latest first, which is the likeliest to be in a cache.
  std::list<Piece> idle_;
  size_t lent_bytes_ = 0;
  size_t idle_bytes_ = 0;
  size_t most_lent_bytes_ = 0;
};

}  // namespace

RecycledMemory::RecycledMemory() { Recycler::instance().begin(); }

RecycledMemory::~RecycledMemory() { Recycler::instance().end(); }

MemoryOnDisk::MemoryOnDisk(const std::filesystem::path& folder) {
  Recycler::instance().use_folder(folder);
}

MemoryOnDisk::~MemoryOnDisk() { Recycler::instance().use_folder({}); }

}  // namespace quip::model
