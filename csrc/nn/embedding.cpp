#include <ATen/ATen.h>
#include <quip/embedding.h>

#include <ostream>

namespace quip {

QuIPEmbeddingImpl::QuIPEmbeddingImpl(QuIPLinear head) : StandIn(0, 0), head_(std::move(head)) {
  TORCH_CHECK_VALUE(!head_.is_empty(), "quip: head must be a constructed layer, got an empty one");
  options.num_embeddings(head_->options.out_features()).embedding_dim(head_->options.in_features());
  static_cast<Module&>(*this) = Module("quip::QuIPEmbedding");
}

at::Tensor QuIPEmbeddingImpl::forward(const at::Tensor& indices) {
  if (head_) return head_->look_up(indices);
  std::vector<QuIPLinear> own = layers();
  return own.empty() ? EmbeddingImpl::forward(indices) : own.front()->look_up(indices);
}

void QuIPEmbeddingImpl::reset() {
  if (!head_) StandIn::reset();
}

std::shared_ptr<torch::nn::Module> QuIPEmbeddingImpl::clone(
    const Optional<at::Device>& device) const {
  return head_ ? std::make_shared<QuIPEmbeddingImpl>(*this) : StandIn::clone(device);
}

void QuIPEmbeddingImpl::pretty_print(std::ostream& stream) const {
  stream << "quip::QuIPEmbedding(num_embeddings=" << options.num_embeddings()
         << ", embedding_dim=" << options.embedding_dim() << ")";
}

std::vector<detail::Composite::Matrix> QuIPEmbeddingImpl::matrices() const {
  if (head_) return {};
  return {{"matrix", weight}};
}

std::string QuIPEmbeddingImpl::obstacle() const {
  return options.max_norm() ? "it renormalises its weight" : "";
}

void QuIPEmbeddingImpl::mirror(const std::vector<QuIPLinear>& layers) {
  weight = layers.front()->weight;
  // An embedding made from given weights keeps them here too.
  options._weight(at::Tensor());
}

}  // namespace quip
