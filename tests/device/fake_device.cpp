// A device for torch that is as strict as a GPU, and computes on the CPU. It refuses operators on
// mixed devices, counts its bytes, and hands out addresses that the host cannot read.
#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <c10/core/impl/FakeGuardImpl.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <cstring>
#include <mutex>
#include <set>
#include <utility>

namespace quip::testing {
namespace {

constexpr c10::DeviceType kType = c10::DeviceType::PrivateUse1;
constexpr c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);
using Guard = c10::impl::FakeGuardImpl<kType>;

/// Turns a host's address into one that faults, and back.
void* flipped(const void* address) {
  if (address == nullptr) return nullptr;
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(address) ^ (uintptr_t{1} << 54));
}

/// All the device's indices share it.
struct Ledger {
  void take(int64_t bytes) {
    const std::lock_guard lock(mutex);
    TORCH_CHECK_WITH(OutOfMemoryError, live + bytes <= capacity,
                     "the fake device is out of memory");
    live += bytes;
    indices_used |= 1 << Guard::getDeviceIndex();
    peak = std::max(peak, live);
  }
  void give_back(int64_t bytes) {
    const std::lock_guard lock(mutex);
    live -= bytes;
  }

  std::recursive_mutex mutex;
  int64_t live = 0;
  int64_t peak = 0;
  int64_t capacity = INT64_MAX;
  /// As under cuBLAS, a thread's first product takes a workspace, which outlives the thread.
  int64_t workspace_bytes = 0;
  /// The float32 products that a GPU would have rounded to TF32, if the user allowed that.
  int64_t tf32_products = 0;
  /// A bit for each index on which memory was allocated.
  int64_t indices_used = 0;
};
Ledger& ledger = *new Ledger;  // Tensors may outlive a static one.
thread_local int64_t own_workspace_bytes = 0;

struct Allocator : c10::Allocator {
  struct Block {
    void* address;
    int64_t bytes;
  };

  c10::DataPtr allocate(size_t bytes) override {
    ledger.take(static_cast<int64_t>(bytes));
    auto* block = new Block{c10::alloc_cpu(bytes), static_cast<int64_t>(bytes)};
    const auto release = [](void* context) {
      const std::unique_ptr<Block> freed(static_cast<Block*>(context));
      ledger.give_back(freed->bytes);
      c10::free_cpu(freed->address);
    };
    return {flipped(block->address), block, release, Guard().getDevice()};
  }

  void copy_data(void* to, const void* from, size_t bytes) const override {
    if (bytes != 0) std::memcpy(flipped(to), flipped(from), bytes);
  }
};
Allocator allocator;

struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
};

at::Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides,
                         std::optional<at::ScalarType> type, std::optional<at::Layout> /*layout*/,
                         std::optional<at::Device> device, std::optional<bool> /*pinned*/) {
  const c10::OptionalDeviceGuard guard(device && device->has_index() ? device : std::nullopt);
  return at::detail::empty_strided_generic(sizes, strides, &allocator, kKeys,
                                           c10::dtype_or_default(type));
}

at::Tensor empty(at::IntArrayRef sizes, std::optional<at::ScalarType> type,
                 std::optional<at::Layout> /*layout*/, std::optional<at::Device> device,
                 std::optional<bool> /*pinned*/, std::optional<at::MemoryFormat> format) {
  const c10::OptionalDeviceGuard guard(device && device->has_index() ? device : std::nullopt);
  return at::detail::empty_generic(sizes, &allocator, kKeys, c10::dtype_or_default(type), format);
}

// NOLINTBEGIN(bugprone-return-const-ref-from-parameter): the operator's signature
const at::Tensor& resize(const at::Tensor& tensor, at::IntArrayRef sizes,
                         std::optional<at::MemoryFormat> /*format*/) {
  if (tensor.sizes() == sizes) return tensor;
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  const size_t bytes = (tensor.storage_offset() + tensor.numel()) * tensor.element_size();
  const c10::Storage& storage = tensor.storage();
  if (bytes <= storage.nbytes()) return tensor;
  const c10::DeviceGuard guard(tensor.device());
  c10::DataPtr larger = allocator.allocate(bytes);
  allocator.copy_data(larger.get(), storage.data(), storage.nbytes());
  storage.set_data_ptr_noswap(std::move(larger));
  storage.set_nbytes(bytes);
  return tensor;
}
// NOLINTEND(bugprone-return-const-ref-from-parameter)

at::Tensor as_host(const at::Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(flipped(tensor.const_data_ptr()), tensor.sizes(), tensor.strides(),
                       tensor.options().device(at::kCPU));
}

at::Tensor copy_from(const at::Tensor& from, const at::Tensor& to, bool /*non_blocking*/) {
  if (to.numel() != 0) as_host(to).copy_(as_host(from));
  return to;
}

at::Tensor copy_from_and_resize(const at::Tensor& from, const at::Tensor& to) {
  return copy_from(from, to.resize_(from.sizes()), /*non_blocking=*/false);
}

/// A GPU accepts only scalars from the CPU.
void refuse_mixed_devices(const c10::OperatorHandle& op, const torch::jit::Stack& stack) {
  std::optional<at::Device> first;
  const auto see = [&](const at::Tensor& tensor) {
    if (!tensor.defined() || (tensor.is_cpu() && tensor.dim() == 0)) return;
    if (!first) first = tensor.device();
    TORCH_CHECK(tensor.device() == *first, op.schema().name(),
                " expected all tensors on one device, got ", *first, " and ", tensor.device());
  };
  for (const c10::IValue& argument : torch::jit::last(stack, op.schema().arguments().size())) {
    TORCH_CHECK(!argument.isGenerator(), op.schema().name(), " got a generator of the CPU");
    if (argument.isTensor()) see(argument.toTensor());
    if (!argument.isTensorList()) continue;
    for (const at::Tensor& tensor : argument.toTensorVector()) see(tensor);
  }
}

void note_product(const at::Tensor& operand) {
  const std::lock_guard lock(ledger.mutex);
  if (operand.scalar_type() == at::kFloat && !at::NoTF32Guard::should_disable_tf32()) {
    ++ledger.tf32_products;
  }
  if (own_workspace_bytes != 0) return;
  ledger.take(ledger.workspace_bytes);
  own_workspace_bytes = ledger.workspace_bytes;
}

void release_workspaces(const at::Tensor& /*marker*/) {
  ledger.give_back(std::exchange(own_workspace_bytes, 0));
}

/// For a view, or an operator that is made of others, the CPU's function reads no memory.
void run_in_place(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
}

void run_on_copies(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  static const std::set<std::string> products = {"aten::mm", "aten::addmm", "aten::bmm",
                                                 "aten::baddbmm"};
  refuse_mixed_devices(op, *stack);
  if (products.contains(op.schema().name())) {
    note_product(torch::jit::last(*stack, op.schema().arguments().size())[0].toTensor());
  }
  at::native::cpu_fallback(op, stack, /*error_on_views=*/true);
}

void run_any(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  // Those of quip's operators that have a CUDA kernel of their own.
  static const std::set<std::string> kernels = {"quip::linear",         "quip::embedding",
                                                "quip::pack",           "quip::_decode",
                                                "quip::_round_columns", "quip::_round_trellis"};
  const std::string& name = op.schema().name();
  (name.starts_with("quip::") && !kernels.contains(name) ? run_in_place : run_on_copies)(op, stack);
}

at::Tensor convolution(const at::Tensor& input, const at::Tensor& weight,
                       const std::optional<at::Tensor>& bias, at::IntArrayRef stride,
                       at::IntArrayRef padding, at::IntArrayRef dilation, bool transposed,
                       at::IntArrayRef output_padding, int64_t groups) {
  TORCH_CHECK(input.device() == weight.device(), "convolution expected all tensors on one device");
  const bool has_bias = bias && bias->defined();
  return at::convolution(input.cpu(), weight.cpu(), has_bias ? bias->cpu() : at::Tensor(), stride,
                         padding, dilation, transposed, output_padding, groups)
      .to(input.device());
}

/// Also begins the counts anew.
void configure(int64_t capacity, int64_t workspace_bytes) {
  const std::lock_guard lock(ledger.mutex);
  release_workspaces({});
  ledger.capacity = capacity;
  ledger.workspace_bytes = workspace_bytes;
  ledger.peak = ledger.live;
  ledger.tf32_products = ledger.indices_used = 0;
}

std::vector<int64_t> counts() {
  const std::lock_guard lock(ledger.mutex);
  return {ledger.live, ledger.peak, ledger.capacity, ledger.tf32_products, ledger.indices_used};
}

}  // namespace

C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

TORCH_LIBRARY(fake_device, m) {
  c10::SetAllocator(kType, &allocator);
  at::RegisterPrivateUse1HooksInterface(new Hooks);
  m.def("configure", &configure);
  m.def("counts", &counts);
  m.def("set_index",
        [](int64_t index) { Guard::setDeviceIndex(static_cast<c10::DeviceIndex>(index)); });
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("empty.memory_format", &empty);
  m.impl("empty_strided", &empty_strided);
  m.impl("resize_", &resize);
  m.impl("_copy_from", &copy_from);
  m.impl("_copy_from_and_resize", &copy_from_and_resize);
  m.impl("convolution_overrideable", &convolution);
  for (const char* view : {"as_strided", "view", "_reshape_alias", "unfold", "set_.source_Tensor",
                           "set_.source_Storage", "set_.source_Storage_storage_offset"}) {
    m.impl(view, torch::CppFunction::makeFromBoxedFunction<run_in_place>());
  }
}

TORCH_LIBRARY_IMPL(quip, PrivateUse1, m) { m.impl("_release_workspaces", &release_workspaces); }

TORCH_LIBRARY_IMPL(_, PrivateUse1, m) {
  m.fallback(torch::CppFunction::makeFromBoxedFunction<run_any>());
}

}  // namespace quip::testing
