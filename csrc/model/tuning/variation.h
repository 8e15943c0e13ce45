// New inputs made from a batch. Tuning on a few batches as they are would only fit their noise, and
// the dense model can answer any input.
#pragma once

#include <cstdint>
#include <optional>

#include "model/sites/model.h"

namespace quip::model::tuning {

/// A batch is opaque, so this changes the input of the first layer that a run calls. Each run takes
/// a copy, and all copies make the same change.
class Variation {
 public:
  /// Without a seed, it changes nothing.
  Variation(const Model& model, size_t batch, std::optional<uint64_t> seed)
      : model_(&model), batch_(batch), seed_(seed) {}

  size_t batch() const { return batch_; }
  /// What a call should take in place of `input`.
  at::Tensor input_of(const Use& use, const at::Tensor& input);
  /// The dense model's result.
  at::Tensor dense_output() const;

 private:
  at::Tensor varied(const Use& use, const at::Tensor& input, uint64_t seed) const;

  const Model* model_;
  size_t batch_;
  std::optional<uint64_t> seed_;
  /// The first call's input, which other layers may take too, and what it became.
  at::Tensor first_;
  int64_t first_version_ = 0;
  at::Tensor varied_;
};

}  // namespace quip::model::tuning
