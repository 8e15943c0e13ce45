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

  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): torch's is not virtual.
  at::Tensor forward(const at::Tensor& indices);

  /// Empty unless the embedding is tied.
  const QuIPLinear& head() const { return head_; }

  /// Ties a clone to the layer of `model` that equals its copy of the head. quip::quantize,
  /// quip::save and quip::load do this themselves.
  void tie_within(const Module& model);

  void reset() override;
  /// A Cloneable parent's reset() ties its own embedding. A container such as Sequential clones
  /// each child alone, so there the copy gets a copy of the head, until `tie_within` is called.
  std::shared_ptr<Module> clone(const Optional<at::Device>& device = {}) const override;
  void load(torch::serialize::InputArchive& archive) override;
  void to(at::Device device, at::ScalarType dtype, bool non_blocking = false) override;
  void to(at::ScalarType dtype, bool non_blocking = false) override;
  void to(at::Device device, bool non_blocking = false) override;
  void pretty_print(std::ostream& stream) const override;

  std::vector<Matrix> matrices() const override;
  std::string obstacle() const override;

 private:
  std::vector<std::string> dense_names() const override { return {"weight"}; }
  void mirror(const std::vector<QuIPLinear>& layers) override;

  QuIPLinear head_ = nullptr;
  /// Whether the head is a copy that no model has registered.
  bool owns_head_ = false;
};

TORCH_MODULE(QuIPEmbedding);

}  // namespace quip
