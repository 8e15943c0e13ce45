#include <quip/compiled_step.h>

#include "generation/batch.h"

namespace quip {

using generation::BoundStep;
using generation::Text;

CompiledStep::CompiledStep(const std::string& folder)
    : CompiledStep(std::make_shared<BoundStep>(std::make_shared<generation::Step>(
          folder, format::read_tensors(folder + "/step.safetensors")))) {}

CompiledStep::CompiledStep(std::shared_ptr<const BoundStep> bound)
    : bound_(std::move(bound)), text_(std::make_unique<Text>(bound_->step)) {}
CompiledStep::CompiledStep(CompiledStep&&) noexcept = default;
CompiledStep& CompiledStep::operator=(CompiledStep&&) noexcept = default;
CompiledStep::~CompiledStep() = default;

at::Tensor CompiledStep::append(at::IntArrayRef tokens) {
  return generation::append(*bound_, std::array{text_.get()}, tokens, {std::ssize(tokens)})
      .flatten();
}

int64_t CompiledStep::length() const { return text_->position; }

const std::vector<int64_t>& CompiledStep::end_tokens() const { return bound_->step->end_tokens; }

CompiledStep CompiledStep::new_text() const { return CompiledStep(bound_); }

}  // namespace quip
