#include "model/calibration/spill.h"

#include <ATen/core/ivalue.h>
#include <sys/mman.h>

#include <atomic>
#include <cerrno>
#include <cstring>
#include <filesystem>
#include <memory>
#include <set>

#include "model/job/nameless_file.h"
#include "model/survey/operator_watch.h"

namespace quip::model {
namespace {

/// Each file takes one of the process's memory maps, of which there are about 65,000.
constexpr size_t kLeastSpilledBytes = size_t{64} << 10;

constexpr int kMostMappings = 32768;

std::atomic<int> mapping_count = 0;
thread_local Activations* watching = nullptr;

template <typename Values, typename Visit>
void for_each_storage(const Values& values, const Visit& visit) {
  for_each_tensor(values, [&](const at::Tensor& tensor) {
    if (tensor.is_cpu() && tensor.has_storage()) visit(tensor.storage());
  });
}

/// An output that shares an input's storage, such as a view of a weight, is not new.
/// Nor is the rest of an interpreter's stack, which shows among both inputs and outputs.
struct InputStorages : at::ObserverContext {
  std::set<const c10::StorageImpl*> storages;
};

std::unique_ptr<at::ObserverContext> note_inputs(const at::RecordFunction& call) {
  auto inputs = std::make_unique<InputStorages>();
  for_each_storage(call.inputs(), [&](const c10::Storage& storage) {
    inputs->storages.insert(storage.unsafeGetStorageImpl());
  });
  return inputs;
}

void note_outputs(const at::RecordFunction& call, at::ObserverContext* context) {
  // Tasks that the model launches inherit the callback, but are not watched.
  if (watching == nullptr) return;
  const auto& inputs = static_cast<InputStorages*>(context)->storages;
  for_each_storage(call.outputs(), [&](const c10::Storage& storage) {
    if (!inputs.contains(storage.unsafeGetStorageImpl())) watching->add(storage);
  });
}

struct Mapping {
  void* address;
  size_t bytes;
};

void unmap(void* context) {
  const std::unique_ptr<Mapping> mapping(static_cast<Mapping*>(context));
  munmap(mapping->address, mapping->bytes);
  --mapping_count;
}

/// Memory that numpy or anyone else has a pointer to is marked as not resizable.
bool is_movable(const c10::StorageImpl& storage) {
  return storage.resizable() && storage.data_ptr().get_deleter() != &unmap;
}

void move_to_disk(c10::StorageImpl& storage, const SpillFolder& given) {
  const std::filesystem::path folder =
      given ? std::filesystem::path(*given) : std::filesystem::temp_directory_path();
  TORCH_CHECK_VALUE(mapping_count < kMostMappings, "quip: at most ", kMostMappings,
                    " tensors can lie past activation_bytes, got more; use fewer and larger "
                    "batches, and no key-value cache");
  const size_t bytes = storage.nbytes();
  void* address = map_nameless_file(folder, bytes, storage.data_ptr().get());
  const int cause = errno;
  TORCH_CHECK(address != nullptr, "quip: activations past activation_bytes must fit in '",
              folder.string(), "', got: ", std::strerror(cause));
  ++mapping_count;
  storage.set_data_ptr({address, new Mapping{address, bytes}, &unmap, at::kCPU});
}

}  // namespace

void Shelf::put(const at::Tensor& tensor) {
  constexpr size_t kMostInMemory = size_t{32} << 20;
  if (!tensor.defined() || !tensor.is_cpu() || !tensor.has_storage()) return;
  c10::StorageImpl& storage = *tensor.storage().unsafeGetStorageImpl();
  if (storage.nbytes() < kLeastSpilledBytes || !is_movable(storage)) return;
  bytes_ += storage.nbytes();
  // Half of the maps are left for activations, whose limit the user has asked for.
  if (bytes_ <= kMostInMemory || mapping_count >= kMostMappings / 2) return;
  try {
    move_to_disk(storage, folder_);
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): it stays in memory.
  }
}

Activations::Watch::Watch(Activations& activations)
    : callback_(at::addThreadLocalCallback(at::RecordFunctionCallback(note_inputs, note_outputs)
                                               .needsInputs(true)
                                               .needsOutputs(true)
                                               .scopes({at::RecordScope::FUNCTION}))) {
  watching = &activations;
}

Activations::Watch::~Watch() {
  at::removeCallback(callback_);
  watching = nullptr;
}

void Activations::add(const c10::Storage& storage) {
  if (storage.nbytes() < kLeastSpilledBytes) return;
  c10::StorageImpl* impl = storage.unsafeGetStorageImpl();
  storages_.try_emplace(impl, c10::intrusive_ptr<c10::StorageImpl>::reclaim_copy(impl));
}

size_t Activations::keep_at_most(size_t most, const SpillFolder& folder) {
  size_t kept = 0;
  for (auto entry = storages_.begin(); entry != storages_.end();) {
    const c10::intrusive_ptr<c10::StorageImpl> storage = entry->second.lock();
    const bool movable = storage && is_movable(*storage);
    if (movable && kept + storage->nbytes() <= most) {
      kept += storage->nbytes();
      ++entry;
      continue;
    }
    if (movable) move_to_disk(*storage, folder);
    entry = storages_.erase(entry);
  }
  return kept;
}

}  // namespace quip::model
