// A forward may write into tensors that outlive it, such as a cache of keys. Under gradients, that
// would leave them tied to quip's own graph.
#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "model/survey/operator_watch.h"

namespace quip::model::tuning {

/// Notes the tensors without a gradient that this thread writes in place, and detaches those that
/// are still alive at its end.
class WrittenTensors {
 public:
  WrittenTensors();
  WrittenTensors(const WrittenTensors&) = delete;
  WrittenTensors& operator=(const WrittenTensors&) = delete;
  ~WrittenTensors();

 private:
  void note(const at::RecordFunction& op);

  std::vector<c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl>> written_;
  OperatorWatch watch_;
};

}  // namespace quip::model::tuning
