// One run of a step's segments, and the operations that their packages call back.
#pragma once

#include <ATen/core/Tensor.h>

#include <exception>
#include <memory>
#include <vector>

#include "format/stack.h"
#include "generation/step.h"

namespace quip::generation {

/// The one that QUIP_KERNEL chooses, which must be fused.
const kernels::cpu::Kernel& required_kernel();

/// A step with pointers to its layers. A tensor's memory may move, so it serves for one job only.
struct BoundStep {
  struct Call {
    explicit Call(const std::vector<LayerState>& states);

    std::vector<format::KernelView> views;
    std::vector<kernels::Layer> layers;
    std::vector<format::StackView> stacks;
  };

  explicit BoundStep(std::shared_ptr<const Step> own);

  std::shared_ptr<const Step> step;
  const kernels::cpu::Kernel& kernel;
  std::vector<std::vector<Call>> calls;  // by segment
  int64_t code_bytes = 0;
};

class Pass {
 public:
  Pass(const BoundStep& bound, const at::Tensor& tokens);
  Pass(const Pass&) = delete;
  Pass& operator=(const Pass&) = delete;

  at::Tensor& operator[](int64_t slot) { return slots_[slot]; }

  /// Unless `rows` is undefined, on only those of the tokens.
  void run(size_t segment, const at::Tensor& rows = {});

  /// The arrays of the attention after the last segment that ran. Some may be null.
  struct Operands {
    const float* queries;
    const float* keys;
    const float* values;
    const float* sinks;
    float* output;
  };
  Operands operands(const Attention& attention);

  // The running package's calls.

  at::Tensor multiply(int64_t call, const at::Tensor& input, int64_t features) const;
  at::Tensor look_up(int64_t call, const at::Tensor& indices, int64_t features) const;
  at::Tensor gather(int64_t call, const at::Tensor& input, const at::Tensor& experts,
                    int64_t features) const;
  /// A package passes on only that a call failed, so the exception waits here.
  void fail(std::exception_ptr error) { error_ = std::move(error); }

 private:
  const BoundStep::Call& call_of(int64_t call) const { return bound_.calls[segment_].at(call); }
  [[noreturn]] void explain(const std::exception& failure);

  const BoundStep& bound_;
  const Step& step_;
  std::vector<at::Tensor> slots_;
  size_t segment_ = 0;  // that is running
  std::exception_ptr error_;
};

}  // namespace quip::generation
