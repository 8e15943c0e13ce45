#pragma once

#include <quip/composite.h>
#include <torch/nn/modules/embedding.h>

namespace quip {

/// Stands in for torch::nn::Embedding, with the same constructors, parameters, checkpoints and
/// results until it is quantized. A look-up then decodes only its rows.
class QuIPEmbeddingImpl : public detail::StandIn<QuIPEmbeddingImpl, torch::nn::EmbeddingImpl> {
 public:
  using StandIn::StandIn;
  /// An embedding tied to an output head. It looks up rows of the head's weight, dense or
  /// quantized, and stores nothing. The head is registered with the model as usual.
  explicit QuIPEmbeddingImpl(QuIPLinear head);

  at::Tensor forward(const at::Tensor& indices);

  /// Empty unless the embedding is tied.
  const QuIPLinear& head() const { return head_; }

  void reset() override;
  /// A tied embedding's copy is tied to the same head. A Cloneable parent's reset() ties its own.
  std::shared_ptr<Module> clone(const Optional<at::Device>& device = {}) const override;
  void pretty_print(std::ostream& stream) const override;

  std::vector<Matrix> matrices() const override;
  std::string obstacle() const override;

 private:
  void mirror(const std::vector<QuIPLinear>& layers) override;

  QuIPLinear head_ = nullptr;
};

TORCH_MODULE(QuIPEmbedding);

}  // namespace quip
