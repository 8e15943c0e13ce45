// Lets calibration see the masks that a C++ model gives to its attention.
#pragma once

#include <ATen/core/Tensor.h>

#include <utility>
#include <vector>

namespace quip {

/// While it lives, it collects each key_padding_mask on this thread.
class PaddingWatch {
 public:
  PaddingWatch() : outer_(std::exchange(current_, this)) {}
  PaddingWatch(const PaddingWatch&) = delete;
  PaddingWatch& operator=(const PaddingWatch&) = delete;
  ~PaddingWatch() { current_ = outer_; }

  static void note(const at::Tensor& mask) {
    if (current_ != nullptr && mask.defined()) current_->seen.push_back(mask);
  }

  std::vector<at::Tensor> seen;

 private:
  static inline thread_local PaddingWatch* current_ = nullptr;
  PaddingWatch* outer_;
};

}  // namespace quip
