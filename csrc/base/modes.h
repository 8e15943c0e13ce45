// Keeps the caller's modes out of what quip leaves in a model, and quip out of the caller's state.
#pragma once

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/Tensor.h>
#include <c10/core/InferenceMode.h>
#include <c10/core/impl/LocalDispatchKeySet.h>
#include <c10/util/ScopeExit.h>

#include <mutex>

namespace quip {

class NoAutocast {
  c10::impl::ExcludeDispatchKeyGuard guard_{c10::autocast_dispatch_keyset};
};

/// A tensor that was made in inference mode could never be loaded into outside it, so it is copied.
inline at::Tensor outside_inference(const at::Tensor& tensor) {
  if (!tensor.is_inference()) return tensor;
  const c10::InferenceMode off(false);
  return tensor.clone();
}

/// A forward may draw random numbers even in evaluation mode.
inline auto keep_global_random_state() {
  at::Generator generator = at::detail::getDefaultCPUGenerator();
  const std::lock_guard lock(generator.mutex());
  return c10::make_scope_exit([generator, state = generator.get_state()]() mutable {
    const std::lock_guard restoring(generator.mutex());
    generator.set_state(state);
  });
}

}  // namespace quip
