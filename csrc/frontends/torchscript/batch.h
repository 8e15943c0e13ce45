#pragma once

#include <torch/csrc/jit/api/module.h>

#include <cstddef>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include "model/sites/masks.h"

namespace quip::torchscript {

struct MethodCall {
  std::string method;
  /// One argument, a tuple or list of arguments, or a dict of arguments by name.
  c10::IValue batch;
};

/// The model itself threw.
struct BatchFailure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// One batch as the arguments of a module's method.
class Batch {
 public:
  /// Throws, naming batch `index`, unless the batch fits the schema.
  Batch(const MethodCall& call, size_t index, const torch::jit::Module& module);

  /// The parts that the method does not take and that are plainly not meant for it, such as labels.
  const std::set<std::string>& left_out() const { return left_out_; }
  /// Runs a copy of the arguments, since a forward may write to them.
  c10::IValue run(torch::jit::Module& module) const;
  const model::Masks& masks() const { return masks_; }

 private:
  void bind(const c10::IValue& batch, const c10::FunctionSchema& schema, c10::IValue self);

  std::string method_;
  size_t index_;
  std::set<std::string> left_out_;
  std::vector<c10::IValue> arguments_;
  model::Masks masks_;
};

}  // namespace quip::torchscript
