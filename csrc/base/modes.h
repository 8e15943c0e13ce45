// Keeps the caller's thread-local modes out of what quip leaves in a model.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/InferenceMode.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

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

}  // namespace quip
