// The model with a StudentLayer in place of each state, and Adam to train them.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "format/safetensors.h"
#include "model/job/plan.h"
#include "model/tuning/student.h"
#include "model/tuning/teacher.h"

namespace quip::model::tuning {

class Student : Probe {
 public:
  Student(const Model& model, const Plan& plan, const States& states);

  /// `step` counts from 1.
  void learn(const Variation& inputs, Teacher& teacher, int64_t step, double rate, bool with_codes);
  States states() const;

  /// All that has been learnt, but for the codes.
  format::Tensors memory() const;
  void recall(const format::Tensors& memory);

 private:
  std::vector<at::Tensor> spreads() const;
  at::Tensor adam_step(const at::Tensor& gradient, int64_t step);
  at::Tensor call(const Use& use, const at::Tensor& given) override;

  const Plan& plan_;
  /// Those of the step that is running.
  std::optional<Variation> inputs_;
  /// A stack has one for each expert.
  std::map<size_t, std::vector<StudentLayer>> layers_;
  std::vector<at::Tensor> adjustments_;
  at::Tensor means_;  // of the joined gradients, and of their squares
  at::Tensor squares_;
};

}  // namespace quip::model::tuning
