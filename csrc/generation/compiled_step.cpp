#include <quip/compiled_step.h>

#include "generation/batch.h"

namespace quip {

using generation::Batch;

CompiledStep::CompiledStep(const std::string& folder)
    : CompiledStep(
          std::make_unique<Batch>(std::make_shared<generation::Step>(
                                      folder, format::read_tensors(folder + "/step.safetensors")),
                                  /*texts=*/1)) {}

CompiledStep::CompiledStep(std::unique_ptr<Batch> batch) : batch_(std::move(batch)) {}
CompiledStep::CompiledStep(CompiledStep&&) noexcept = default;
CompiledStep& CompiledStep::operator=(CompiledStep&&) noexcept = default;
CompiledStep::~CompiledStep() = default;

at::Tensor CompiledStep::append(at::IntArrayRef tokens) {
  return batch_->append(tokens, {std::ssize(tokens)}).flatten();
}

int64_t CompiledStep::length() const { return batch_->text(0).length(); }

CompiledStep CompiledStep::new_text() const {
  return CompiledStep(std::make_unique<Batch>(batch_->step(), /*texts=*/1));
}

}  // namespace quip
