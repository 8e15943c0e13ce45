#include "generation/text.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "generation/pass.h"

namespace quip::generation {
namespace {

void check_shape(const at::Tensor& states, at::IntArrayRef shape) {
  TORCH_CHECK_VALUE(states.sizes().equals(shape), "quip: a text's cached states must have shape ",
                    shape, ", got ", states.sizes());
}

/// Keys or values, as a cache stores them.
struct StoredTensors {
  StoredTensors(int64_t positions, int64_t heads, int64_t width)
      : halves(at::zeros({1, positions, heads, width}, at::dtype(at::kHalf))),
        scales(at::zeros({1, positions, heads, 1}, at::dtype(at::kFloat))) {}

  kernels::cpu::KvCache::Stored arrays() const {
    return {static_cast<uint16_t*>(halves.data_ptr()), scales.data_ptr<float>()};
  }
  at::Tensor by_head() const { return (halves * scales).transpose(1, 2); }

  at::Tensor halves;
  at::Tensor scales;
};

}  // namespace

Text::Text(std::shared_ptr<const Step> own) : step(std::move(own)) {
  for (const auto& shape : step->caches) caches.emplace_back(required_kernel(), shape);
  for (const at::Tensor& none : step->states) {
    at::DimVector sizes(none.sizes());
    TORCH_CHECK_VALUE(!sizes.empty(), "quip: a step's state must have a dimension, got none");
    sizes[0] = 1;
    states.push_back(none.new_zeros(sizes));
  }
}

void Text::resume(at::TensorList given, int64_t row, int64_t length) {
  const size_t count = 2 * caches.size() + states.size();
  TORCH_CHECK_VALUE(given.size() == count, "quip: states must have ", count, " tensors, got ",
                    given.size());
  const at::Tensor* next = given.begin();
  for (kernels::cpu::KvCache& cache : caches) {
    const kernels::cpu::AttentionShape& shape = cache.shape();
    const int64_t seen = std::min(length, shape.window - 1);
    const auto by_position = [&](const at::Tensor& all, int64_t width) {
      const at::Tensor latest = all[row].slice(1, all.size(2) - seen);
      check_shape(latest, {shape.heads, seen, width});
      return latest.transpose(0, 1).to(at::kCPU, at::kFloat).contiguous();
    };
    const at::Tensor keys = by_position(*next++, shape.key_width);
    const at::Tensor values = by_position(*next++, shape.value_width);
    cache.append(keys.data_ptr<float>(), values.data_ptr<float>(), seen);
  }
  for (at::Tensor& state : states) {
    const at::Tensor own = (next++)->narrow(0, row, 1);
    check_shape(own, state.sizes());
    state = at::empty_like(state).copy_(own);
  }
}

std::vector<at::Tensor> Text::tensors(int64_t count) const {
  std::vector<at::Tensor> all;
  for (const kernels::cpu::KvCache& cache : caches) {
    const StoredTensors keys(count, cache.shape().heads, cache.shape().key_width);
    const StoredTensors values(count, cache.shape().heads, cache.shape().value_width);
    cache.read(count, keys.arrays(), values.arrays());
    all.insert(all.end(), {keys.by_head(), values.by_head()});
  }
  all.insert(all.end(), states.begin(), states.end());
  return all;
}

}  // namespace quip::generation
