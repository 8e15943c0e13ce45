// Python reaches the library through private operators, so it needs no compiled extension. The
// library calls back through operators that it defines and Python implements.
#pragma once

#include <quip/options.h>

#include <cstdint>
#include <string>

#include "base/interrupt.h"

namespace quip::python {

/// Python's side of one call. While it lives, Ctrl-C stops the work on this thread.
class Host {
 public:
  explicit Host(int64_t handle);

  /// The options in `json`, with the host's progress, loss and process group.
  Options options(const std::string& json) const;
  at::Tensor run(size_t batch) const;
  void bring(size_t block, bool away) const;
  /// The site's weight, on the device where its block is now.
  at::Tensor weight(size_t site) const;

 private:
  int64_t handle_;
  InterruptScope interrupts_;
};

}  // namespace quip::python
