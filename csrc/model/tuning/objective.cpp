#include "model/tuning/objective.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/autograd.h>

#include <cmath>
#include <memory>
#include <utility>

#include "base/bands.h"
#include "base/exact_math.h"
#include "base/heap.h"
#include "base/interrupt.h"

namespace quip::model::tuning {
namespace {

/// Without loss scaling, the gradient of a mean over many tokens would underflow in float16.
constexpr double kLossScale = 256;

at::Tensor probabilities(const at::Tensor& logits) { return logits.softmax(1, at::kFloat); }

/// KL(dense ‖ quantized), summed over the rows.
double divergence(const at::Tensor& logits, const at::Tensor& dense_logits) {
  const at::Tensor log_dense = dense_logits.log_softmax(1, at::kFloat);
  const at::Tensor dense = log_dense.exp();
  const at::Tensor log_ratio = log_dense - logits.log_softmax(1, at::kFloat);
  return log_ratio.masked_fill_(dense == 0, 0).mul_(dense).sum(1).sum().item<double>();
}

/// A banned output is minus infinity in both models, and counts for nothing.
double squared_norm(const at::Tensor& rows, const at::Tensor& dense_rows) {
  return as_float32(rows).masked_fill(dense_rows.isinf(), 0).square_().sum().item<double>();
}

}  // namespace

std::vector<at::Tensor> OutputGradient::backpropagate(const std::vector<at::Tensor>& leaves) && {
  if (leaves.empty() || !tensor.requires_grad()) return std::vector<at::Tensor>(leaves.size());
  // Autograd would hold a gradient that it is given until its end, but not one from a hook.
  at::Tensor alias = std::exchange(tensor, {}).alias();
  const auto given = std::make_shared<at::Tensor>(
      std::exchange(gradient, {}).mul_(kLossScale).to(alias.scalar_type()));
  alias.register_hook([given](const at::Tensor& /*ones*/) { return std::exchange(*given, {}); });
  const at::Tensor root = std::exchange(alias, {}).sum();
  std::vector<at::Tensor> gradients =
      torch::autograd::grad({root}, leaves, {}, /*retain_graph=*/false, /*create_graph=*/false,
                            /*allow_unused=*/true);
  for (at::Tensor& scaled : gradients) {
    if (scaled.defined()) scaled = unscaled(scaled);
  }
  return gradients;
}

at::Tensor OutputGradient::unscaled(const at::Tensor& gradient) {
  return gradient.to(at::kFloat, /*non_blocking=*/false, /*copy=*/true).mul_(1 / kLossScale);
}

at::Tensor lasting_output(Probe& probe, size_t batch) {
  // A loss may save the result for its backward pass.
  const c10::InferenceMode no_inference(false);
  at::Tensor output = probe.run(batch);
  if (!output.defined()) return output;
  // A forward may write each result into the same tensor.
  return output.detach().clone();
}

at::Tensor Objective::dense_output(size_t batch) {
  if (dense_outputs_.contains(batch)) return dense_outputs_.at(batch);
  Probe dense(model_);
  return lasting_output(dense, batch);
}

void Objective::keep(const std::vector<size_t>& batches) {
  constexpr size_t kMostKeptBytes = size_t{1} << 30;
  size_t bytes = 0;
  for (const size_t batch : batches) {
    const at::Tensor output = dense_output(batch);
    bytes += output.nbytes();
    if (bytes > kMostKeptBytes) return;
    dense_outputs_[batch] = output;
  }
}

void Objective::check(size_t batch) {
  const at::Tensor output = dense_output(batch);
  TORCH_CHECK_VALUE(output.defined() && output.is_floating_point() && output.numel() > 0,
                    "quip: the forward must return logits, or a floating tensor for the loss, got ",
                    output.defined()
                        ? c10::str("a ", output.scalar_type(), " tensor of shape ", output.sizes())
                        : "no tensor",
                    " from batch ", model_.batch_numbers[batch]);
  TORCH_CHECK_VALUE(!output.isnan().any().item<bool>(),
                    "quip: the forward must return numbers, got NaN from batch ",
                    model_.batch_numbers[batch]);
  if (!compares_logits(output)) users_loss(output, output);
}

at::Tensor Objective::users_loss(const at::Tensor& output, const at::Tensor& dense) const {
  at::Tensor loss = loss_ ? loss_(output, dense) : output;
  TORCH_CHECK_VALUE(loss.defined() && loss.numel() == 1 && loss.is_floating_point(),
                    "quip: loss must return a floating scalar, got ",
                    loss.defined() ? c10::str(loss.toString(), loss.sizes()) : "no tensor");
  return loss;
}

OutputGradient Objective::loss_gradient(size_t batch, const at::Tensor& output,
                                        const at::Tensor& dense) const {
  if (!compares_logits(output)) {
    const at::Tensor loss = users_loss(output, dense);
    return {loss, at::ones_like(loss)};
  }
  const at::Tensor logits = model_.tokens(batch, output);
  const ExactMath exact;
  const at::Tensor wanted = probabilities(model_.tokens(batch, dense));
  return {logits, probabilities(logits).sub_(wanted).div_(logits.size(0))};
}

OutputGradient Objective::curvature_sample(size_t batch, const at::Tensor& output,
                                           at::Generator& generator) const {
  if (!compares_logits(output)) {
    // A distance has no gradient at the dense output itself, so add a little noise.
    constexpr double kShareOfSize = 0.05;
    const at::Tensor dense = output.detach();
    const at::Tensor noise =
        at::randn(dense.sizes(), generator).to(dense.device()) *
        (kShareOfSize * as_float32(dense).nan_to_num(0, 0, 0).square_().mean().sqrt());
    const at::Tensor loss = users_loss(output + noise.to(dense.scalar_type()), dense);
    return {loss, at::ones_like(loss)};
  }
  const at::Tensor logits = model_.tokens(batch, output);
  TORCH_CHECK_VALUE(logits.size(1) > 1,
                    "quip: without a loss, the forward must return logits of two or more classes, "
                    "got shape ",
                    output.sizes());
  // The cross-entropy's gradient, under labels drawn from the dense model itself.
  const ExactMath exact;
  const at::Tensor chances = probabilities(logits);
  const at::Tensor draws = at::rand({logits.size(0), 1}, generator).to(logits.device());
  // A few tokens at a time, which stay in the cache.
  for_each_band(0, logits.size(0), logits.is_cpu() ? 8 : 1024, [&](int64_t first, int64_t last) {
    const at::Tensor part = chances.slice(0, first, last);
    const at::Tensor labels =
        at::searchsorted(part.cumsum(1), draws.slice(0, first, last)).clamp_max_(part.size(1) - 1);
    part.scatter_add_(1, labels, -at::ones_like(labels, part.options()));
    part.mul_(1 / std::sqrt(logits.size(0)));
  });
  return {logits, chances};
}

Quality Objective::judge(const States& states, const std::vector<size_t>& batches) {
  double losses = 0;
  double divergences = 0;
  double agreements = 0;
  double noise = 0;
  double signal = 0;
  double tokens = 0;
  bool by_logits = false;
  for (const size_t batch : batches) {
    InterruptScope::check();
    const c10::NoGradGuard no_grad;
    const at::Tensor dense = dense_output(batch);
    const at::Tensor output = Probe(model_, &states).run(batch);
    TORCH_CHECK_VALUE(output.sizes() == dense.sizes(),
                      "quip: the forward's result must keep its shape when the model is quantized, "
                      "got ",
                      output.sizes(), " for ", dense.sizes(), " from batch ",
                      model_.batch_numbers[batch]);
    by_logits = compares_logits(output);
    if (!by_logits) losses += users_loss(output, dense).item<double>();
    if (output.dim() == 0) continue;

    // A few tokens at a time, since each temporary of all the logits could take gigabytes.
    constexpr int64_t kPartTokens = 64;
    const std::vector<at::Tensor> parts = model_.tokens(batch, output).split(kPartTokens);
    const std::vector<at::Tensor> dense_parts = model_.tokens(batch, dense).split(kPartTokens);
    for (size_t part = 0; part < parts.size(); ++part) {
      release_free_memory();
      const at::Tensor& rows = parts[part];
      const at::Tensor& dense_rows = dense_parts[part];
      noise += squared_norm(rows - dense_rows, dense_rows);
      signal += squared_norm(dense_rows, dense_rows);
      if (!by_logits) continue;
      tokens += static_cast<double>(rows.size(0));
      divergences += divergence(rows, dense_rows);
      agreements += rows.argmax(1).eq(dense_rows.argmax(1)).sum().item<double>();
    }
  }

  Quality quality;
  quality.batches = static_cast<int64_t>(batches.size());
  quality.loss = by_logits ? divergences / tokens : losses / static_cast<double>(batches.size());
  if (signal > 0) quality.output_error = std::sqrt(noise / signal);
  if (by_logits) {
    quality.divergence = quality.loss;
    quality.agreement = agreements / tokens;
  }
  return quality;
}

}  // namespace quip::model::tuning
