// Calls an operator through torch's dispatcher, which picks the kernel for the tensors' device.
#pragma once

#include <ATen/core/dispatch/Dispatcher.h>

namespace quip {

template <typename Signature>
c10::TypedOperatorHandle<Signature> find_operator(const char* name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

}  // namespace quip
