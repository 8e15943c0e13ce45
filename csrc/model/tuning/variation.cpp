#include "model/tuning/variation.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include "model/sites/probe.h"
#include "model/tuning/objective.h"

namespace quip::model::tuning {
namespace {

int64_t draw_between(int64_t least, int64_t most, at::Generator& generator) {
  return at::randint(least, most + 1, {}, generator, at::dtype(at::kLong)).item<int64_t>();
}

/// Some tokens become others of `pool`. A text's first stays, since it is often a class token.
at::Tensor with_swapped_tokens(const at::Tensor& tokens, const at::Tensor& pool,
                               at::Generator& generator) {
  constexpr double kShare = 0.3;
  if (pool.numel() == 0) return tokens;
  const at::Tensor is_swapped = at::rand(tokens.sizes(), generator) < kShare;
  is_swapped.select(-1, 0).zero_();
  const at::Tensor places =
      at::randint(pool.numel(), tokens.sizes(), generator, at::dtype(at::kLong));
  return at::where(is_swapped.to(tokens.device()), pool.take(places.to(pool.device())), tokens);
}

/// Each example moves up to half way to another, as in mixup.
at::Tensor mixed(const at::Tensor& examples, at::Generator& generator) {
  if (examples.size(0) < 2) return examples;
  at::DimVector sizes(examples.dim(), 1);
  sizes[0] = examples.size(0);
  const at::Tensor shares = (at::rand(sizes, generator) / 2).to(examples.options());
  return examples.lerp(examples.roll(draw_between(1, sizes[0] - 1, generator), 0), shares);
}

/// Moves an image or a sound by up to an eighth along each dimension from `first` on.
at::Tensor shifted(at::Tensor signal, int64_t first, at::Generator& generator) {
  for (int64_t dim = first; dim < signal.dim(); ++dim) {
    const int64_t most = signal.size(dim) / 8;
    signal = signal.roll(draw_between(-most, most, generator), dim);
  }
  return signal;
}

class VariedProbe : public Probe {
 public:
  VariedProbe(const Model& model, Variation variation)
      : Probe(model), variation_(std::move(variation)) {}

  at::Tensor call(const Use& use, const at::Tensor& input) override {
    return call_dense(use, variation_.input_of(use, input));
  }

 private:
  Variation variation_;
};

}  // namespace

at::Tensor Variation::input_of(const Use& use, const at::Tensor& input) {
  if (!seed_) return input;
  // A tensor that has been written to since is another input.
  const int64_t version = input.is_inference() ? 0 : input._version();
  if (!first_.defined()) {
    first_ = input;
    first_version_ = version;
    varied_ = varied(use, input, *seed_);
  }
  return input.is_same(first_) && version == first_version_ ? varied_ : input;
}

at::Tensor Variation::dense_output() const {
  VariedProbe dense(*model_, *this);
  return lasting_output(dense, batch_);
}

at::Tensor Variation::varied(const Use& use, const at::Tensor& input, uint64_t seed) const {
  if (input.is_nested() || input.layout() != at::kStrided || input.dim() < 2 ||
      input.numel() == 0 || use.kind->routing() != nullptr) {
    return input;
  }
  at::Generator generator = at::detail::createCPUGenerator(seed);
  if (use.kind->looks_up()) {
    return with_swapped_tokens(input, model_->tokens(batch_, use, input.unsqueeze(-1)), generator);
  }
  const at::Tensor mask = model_->mask_for(batch_, use, use.kind->input_rows(input));
  // Padding need not be finite, and must not reach the real tokens.
  if (mask.defined() && !mask.all().item<bool>()) return input;
  const int64_t features = use.kind->feature_dim(input);
  return shifted(features > 0 ? mixed(input, generator) : input, features + 1, generator);
}

}  // namespace quip::model::tuning
