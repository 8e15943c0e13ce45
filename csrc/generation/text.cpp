#include "generation/text.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "ops/kernel.h"
#include "rounding/threads.h"

namespace quip::generation {
namespace {

/// [heads, positions, width] as float32 [positions, heads, width].
at::Tensor by_position(const at::Tensor& states, int64_t heads, int64_t positions, int64_t width) {
  const std::array<int64_t, 3> shape = {heads, positions, width};
  TORCH_CHECK_VALUE(states.sizes().equals(shape), "quip: a text's cached states must have shape ",
                    at::IntArrayRef(shape), ", got ", states.sizes());
  return states.transpose(0, 1).to(at::kCPU, at::kFloat).contiguous();
}

}  // namespace

Text::Text(const kernels::cpu::Kernel& kernel, std::span<const Attention> attention)
    : attention_(attention) {
  for (const Attention& layer : attention) caches_.emplace_back(kernel, layer.shape);
}

void Text::resume(at::TensorList states, int64_t row, int64_t length) {
  TORCH_CHECK_VALUE(states.size() == 2 * caches_.size(), "quip: states must have ",
                    2 * caches_.size(), " tensors, got ", states.size());
  for (size_t layer = 0; layer < caches_.size(); ++layer) {
    const auto [heads, group, key_width, value_width, window] = caches_[layer].shape();
    const int64_t count = std::min(length, window - 1);
    const auto latest = [&](const at::Tensor& all) {
      return all[row].slice(1, all.size(2) - count);
    };
    const at::Tensor keys = by_position(latest(states[2 * layer]), heads, count, key_width);
    const at::Tensor values = by_position(latest(states[2 * layer + 1]), heads, count, value_width);
    caches_[layer].append(keys.data_ptr<float>(), values.data_ptr<float>(), count);
  }
  length_ = length;
}

std::vector<at::Tensor> Text::recorded() const {
  std::vector<at::Tensor> states;
  for (size_t index = 0; index < recorded_.size(); ++index) {
    const kernels::cpu::AttentionShape& shape = caches_[index / 2].shape();
    const int64_t width = index % 2 == 0 ? shape.key_width : shape.value_width;
    const at::Tensor values = at::tensor(recorded_[index], at::dtype(at::kFloat));
    states.push_back(values.view({1, values.numel() / (shape.heads * width), shape.heads, width})
                         .transpose(1, 2));
  }
  return states;
}

void Text::attend(size_t layer, int64_t tokens, const float* queries, const float* keys,
                  const float* values, float* output) {
  const auto& [shape, scoring] = attention_[layer];
  caches_[layer].append(keys, values, tokens);
  if (!recorded_.empty()) {
    const auto keep = [&](std::vector<float>& kept, const float* states, int64_t width) {
      kept.insert(kept.end(), states, states + tokens * attention_[layer].shape.heads * width);
    };
    keep(recorded_[2 * layer], keys, shape.key_width);
    keep(recorded_[2 * layer + 1], values, shape.value_width);
  }
  caches_[layer].attend(queries, scoring, output, aten_threads());
}

}  // namespace quip::generation
