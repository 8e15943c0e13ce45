#pragma once

#include <torch/csrc/jit/api/module.h>

#include <cstddef>
#include <vector>

namespace quip::torchscript {

/// One batch as the arguments of a module's `forward`.
class Batch {
 public:
  /// Throws, naming batch `index`, unless `value` fits the schema.
  Batch(const c10::IValue& value, size_t index, const torch::jit::Module& module);

  /// Runs a copy of the arguments, since a forward may write to them.
  c10::IValue run(torch::jit::Module& module) const;
  /// The argument called attention_mask if it holds ones and zeros, or an undefined tensor.
  const at::Tensor& mask() const { return mask_; }

 private:
  size_t index_;
  std::vector<c10::IValue> arguments_;
  at::Tensor mask_;
};

}  // namespace quip::torchscript
