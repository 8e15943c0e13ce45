#include <ATen/ATen.h>
#include <quip/embedding.h>

#include <algorithm>
#include <ostream>

#include "nn/tensors.h"

namespace quip {
namespace {

bool holds_the_same(const QuIPLinearImpl& a, const QuIPLinearImpl& b) {
  const auto equal = [](const at::Tensor& x, const at::Tensor& y) {
    return x.device() == y.device() && x.dtype() == y.dtype() && x.equal(y);
  };
  return a.state().header == b.state().header &&
         (a.is_quantized() ? std::ranges::equal(a.state().tensors, b.state().tensors, equal)
                           : equal(a.weight, b.weight));
}

}  // namespace

QuIPEmbeddingImpl::QuIPEmbeddingImpl(QuIPLinear head) : StandIn(0, 0), head_(std::move(head)) {
  TORCH_CHECK_VALUE(!head_.is_empty(), "quip: head must be a constructed layer, got an empty one");
  options.num_embeddings(head_->options.out_features()).embedding_dim(head_->options.in_features());
  static_cast<Module&>(*this) = Module("quip::QuIPEmbedding");
}

at::Tensor QuIPEmbeddingImpl::forward(const at::Tensor& indices) {
  if (head_) return head_->look_up(indices);
  std::vector<QuIPLinear> own = layers();
  if (own.empty()) return EmbeddingImpl::forward(indices);
  if (own.front()->is_quantized()) require_unreplaced(weight, "weight");
  return own.front()->look_up(indices);
}

void QuIPEmbeddingImpl::tie_within(const Module& model) {
  if (!owns_head_) return;
  for (const auto& module : model.modules(/*include_self=*/false)) {
    auto layer = std::dynamic_pointer_cast<QuIPLinearImpl>(module);
    if (layer == nullptr || !holds_the_same(*layer, *head_)) continue;
    head_ = QuIPLinear(std::move(layer));
    owns_head_ = false;
    return;
  }
  TORCH_CHECK_VALUE(false,
                    "quip: the clone of a tied embedding must equal a layer of its model, got one "
                    "whose head has changed or lies elsewhere; call tie_within right after clone");
}

void QuIPEmbeddingImpl::reset() {
  if (!head_) StandIn::reset();
}

std::shared_ptr<torch::nn::Module> QuIPEmbeddingImpl::clone(
    const Optional<at::Device>& device) const {
  if (!head_) return StandIn::clone(device);
  auto copy = std::make_shared<QuIPEmbeddingImpl>(*this);
  // Without what a subclass of the head has registered, which no look-up reads.
  copy->head_ = QuIPLinear(
      std::shared_ptr<QuIPLinearImpl>(new QuIPLinearImpl(at::empty({0, 0}), at::Tensor())));
  copy->head_->copy_from(*head_, device);
  copy->owns_head_ = true;
  return copy;
}

void QuIPEmbeddingImpl::load(torch::serialize::InputArchive& archive) {
  TORCH_CHECK(!owns_head_,
              "quip: the clone of a tied embedding must be tied again before torch::load, got one "
              "that is not; call tie_within, or use quip::load");
  // NOLINTNEXTLINE(bugprone-parent-virtual-call): a tied embedding has no weight to split.
  head_ ? Module::load(archive) : StandIn::load(archive);
}

void QuIPEmbeddingImpl::to(at::Device device, at::ScalarType dtype, bool non_blocking) {
  if (owns_head_) head_->to(device, dtype, non_blocking);
  StandIn::to(device, dtype, non_blocking);
}

void QuIPEmbeddingImpl::to(at::ScalarType dtype, bool non_blocking) {
  if (owns_head_) head_->to(dtype, non_blocking);
  StandIn::to(dtype, non_blocking);
}

void QuIPEmbeddingImpl::to(at::Device device, bool non_blocking) {
  if (owns_head_) head_->to(device, non_blocking);
  StandIn::to(device, non_blocking);
}

void QuIPEmbeddingImpl::pretty_print(std::ostream& stream) const {
  stream << "quip::QuIPEmbedding(num_embeddings=" << options.num_embeddings()
         << ", embedding_dim=" << options.embedding_dim() << ")";
}

std::vector<detail::Composite::Matrix> QuIPEmbeddingImpl::matrices() const {
  if (head_) return {};
  return {{weight}};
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
