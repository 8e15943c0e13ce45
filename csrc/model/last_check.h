// Checks a converted model against its dense self, run on the same codes. The two share their
// rounding, so they agree at any width unless the conversion went wrong or the model noticed it.
#pragma once

#include <functional>

#include "model/sites/model.h"

namespace quip::model {

class LastCheck {
 public:
  /// Runs batch 0 of `model`, which must still be dense. Throws if the states spoil it.
  LastCheck(const Model& model, const States& states);

  /// Throws unless `run`, which is batch 0 of the converted model, gives what the states should.
  void verify(const std::function<at::Tensor()>& run) const;

 private:
  /// Undefined if the result is no tensor of numbers, or differs from call to call.
  at::Tensor predicted_;
};

}  // namespace quip::model
