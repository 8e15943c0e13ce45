// Runs a language model's compiled decoding step without Python. docs/generation.md explains it.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

namespace quip {

namespace generation {
struct BoundStep;
struct Text;
}  // namespace generation

/// A model and one text that it has read so far.
class CompiledStep {
 public:
  /// Loads a folder that quip_torch.export_step wrote, with this torch and quip and for no
  /// feature that this CPU lacks. The folder holds machine code, so load only one that you trust.
  explicit CompiledStep(const std::string& folder);
  CompiledStep(CompiledStep&&) noexcept;
  CompiledStep& operator=(CompiledStep&&) noexcept;
  ~CompiledStep();

  /// Adds one or more tokens to the text, and gives the float32 logits of the next, [vocabulary].
  at::Tensor append(at::IntArrayRef tokens);
  /// The tokens in the text.
  int64_t length() const;
  /// The tokens with which the model ends a text.
  const std::vector<int64_t>& end_tokens() const;
  /// An empty text that shares this model's memory. Each text can run on a thread of its own.
  CompiledStep new_text() const;

 private:
  explicit CompiledStep(std::shared_ptr<const generation::BoundStep> bound);

  std::shared_ptr<const generation::BoundStep> bound_;
  std::unique_ptr<generation::Text> text_;
};

}  // namespace quip
