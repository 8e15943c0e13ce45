// The dense model's answers. A language model's are kept for batches that come again.
#pragma once

#include <map>

#include "model/tuning/objective.h"
#include "model/tuning/variation.h"

namespace quip::model::tuning {

class Teacher {
 public:
  /// `repeats` says whether a batch may come again unchanged.
  Teacher(const Model& model, Objective& objective, bool repeats)
      : model_(model), objective_(objective), repeats_(repeats) {}

  /// The loss's gradient at the `student`'s result for `inputs`.
  OutputGradient gradient(const Variation& inputs, const std::function<at::Tensor()>& student);

 private:
  /// A vocabulary's logits are too large to keep, so only each token's likeliest are.
  struct Likeliest {
    at::Tensor chances;  // (tokens, count)
    at::Tensor classes;
  };

  const Model& model_;
  Objective& objective_;
  bool repeats_;
  std::map<size_t, Likeliest> likeliest_;
  size_t kept_bytes_ = 0;
};

}  // namespace quip::model::tuning
