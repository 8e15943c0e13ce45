#include "model/calibration/spill.h"

#include <ATen/core/ivalue.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <cstring>
#include <memory>
#include <set>

#include "format/output_file.h"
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

void move_to_disk(c10::StorageImpl& storage, const std::filesystem::path& folder) {
  TORCH_CHECK_VALUE(mapping_count < kMostMappings, "quip: at most ", kMostMappings,
                    " tensors can lie past activation_bytes, got more; use fewer and larger "
                    "batches, and no key-value cache");
  const size_t bytes = storage.nbytes();
  std::string name = folder / ".quip-XXXXXX";
  const int file = mkostemp(name.data(), O_CLOEXEC);
  // A write fails cleanly on a full disk, where a copy into the map would raise SIGBUS.
  const bool written =
      file >= 0 && unlink(name.c_str()) == 0 &&
      format::write_all(file, {static_cast<const char*>(storage.data_ptr().get()), bytes});
  void* address =
      written ? mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0) : MAP_FAILED;
  const int cause = errno;
  if (file >= 0) close(file);
  TORCH_CHECK(address != MAP_FAILED, "quip: activations past activation_bytes must fit in '",
              folder.string(), "', got: ", std::strerror(cause));
  ++mapping_count;
  storage.set_data_ptr({address, new Mapping{address, bytes}, &unmap, at::kCPU});
}

}  // namespace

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

size_t Activations::keep_at_most(size_t most, const std::filesystem::path& folder) {
  size_t kept = 0;
  for (auto entry = storages_.begin(); entry != storages_.end();) {
    const c10::intrusive_ptr<c10::StorageImpl> storage = entry->second.lock();
    // Memory that numpy or anyone else has a pointer to is marked as not resizable.
    const bool movable =
        storage && storage->resizable() && storage->data_ptr().get_deleter() != &unmap;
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
