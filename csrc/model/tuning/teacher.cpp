#include "model/tuning/teacher.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/exact_math.h"

namespace quip::model::tuning {
namespace {

constexpr int64_t kKeptClasses = 128;
constexpr size_t kMostKeptBytes = size_t{2} << 30;

/// A few tokens at a time, which stay in the cache.
template <typename Body>
void for_some_tokens(const at::Tensor& logits, const Body& body) {
  for_each_band(0, logits.size(0), logits.is_cpu() ? 16 : 1024, [&](int64_t first, int64_t last) {
    body([&](const at::Tensor& all) { return all.slice(0, first, last); });
  });
}

}  // namespace

OutputGradient Teacher::gradient(const Variation& inputs,
                                 const std::function<at::Tensor()>& student) {
  const size_t batch = inputs.batch();
  Likeliest own;
  if (likeliest_.contains(batch)) {
    own = likeliest_.at(batch);
  } else {
    const at::Tensor dense = inputs.dense_output();
    if (!repeats_ || !objective_.compares_logits(dense) || dense.size(-1) < 8 * kKeptClasses) {
      return objective_.loss_gradient(batch, student(), dense);
    }
    const ExactMath exact;
    const at::Tensor logits = model_.tokens(batch, dense);
    own = {at::empty({logits.size(0), kKeptClasses}, logits.options().dtype(at::kHalf)),
           at::empty({logits.size(0), kKeptClasses}, logits.options().dtype(at::kInt))};
    for_some_tokens(logits, [&](const auto& part) {
      const auto [chances, classes] =
          part(logits).softmax(1, at::kFloat).topk(kKeptClasses, 1, true, /*sorted=*/false);
      part(own.chances).copy_(chances);
      part(own.classes).copy_(classes);
    });
    kept_bytes_ += own.chances.nbytes() + own.classes.nbytes();
    if (kept_bytes_ <= kMostKeptBytes) likeliest_[batch] = own;
  }

  // All other classes count as one, so their shares of its chance are the student's own.
  const at::Tensor logits = model_.tokens(batch, student());
  const ExactMath exact;
  const auto type = logits.scalar_type() == at::kBFloat16 ? at::kBFloat16 : at::kFloat;
  const at::Tensor gradient = at::empty(logits.sizes(), logits.options().dtype(type));
  const auto tokens = static_cast<double>(logits.size(0));
  for_some_tokens(logits, [&](const auto& part) {
    const at::Tensor chances = part(logits).softmax(1, at::kFloat);
    const at::Tensor classes = part(own.classes).to(at::kLong);
    const at::Tensor given = chances.gather(1, classes);
    const at::Tensor excess = given - part(own.chances);
    const at::Tensor others = (1 - given.sum(1, /*keepdim=*/true)).clamp_min_(1e-6);
    chances.mul_(excess.sum(1, /*keepdim=*/true) / (-tokens * others));
    part(gradient).copy_(chances.scatter_(1, classes, excess / tokens));
  });
  return {logits, gradient};
}

}  // namespace quip::model::tuning
