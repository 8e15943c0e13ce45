#include <ATen/ATen.h>
#include <quip/embedding.h>
#include <quip/ops.h>

#include <ostream>

namespace quip {

QuIPEmbeddingImpl::QuIPEmbeddingImpl(QuIPLinear head)
    : Module("quip::QuIPEmbedding"), head_(std::move(head)) {
  TORCH_CHECK_VALUE(!head_.is_empty(), "quip: head must be a constructed layer, got an empty one");
}

at::Tensor QuIPEmbeddingImpl::forward(const at::Tensor& indices) {
  if (head_->probe_) return head_->probe_("embedding", indices);
  if (!head_->is_quantized()) return at::embedding(head_->weight, indices);
  const LayerState& state = head_->state();
  return quip::embedding(indices, state.tensors, state.header).to(head_->weight.scalar_type());
}

std::shared_ptr<torch::nn::Module> QuIPEmbeddingImpl::clone(
    const Optional<at::Device>& /*device*/) const {
  return std::make_shared<QuIPEmbeddingImpl>(*this);
}

void QuIPEmbeddingImpl::pretty_print(std::ostream& stream) const {
  stream << "quip::QuIPEmbedding(num_embeddings=" << head_->options.out_features()
         << ", embedding_dim=" << head_->options.in_features() << ")";
}

}  // namespace quip
