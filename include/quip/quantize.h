// Quantizes a whole model in place. A call that throws leaves the model as it was.
//
// Each batch runs a few times in evaluation mode, partly on other threads than the caller's. Only
// one batch runs at a time, but they take turns at each layer, so the forward must not hold a lock.
#pragma once

#include <ATen/core/ivalue.h>
#include <quip/options.h>
#include <quip/report.h>

#include <cstddef>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace torch::nn {
class Module;
}
namespace torch::jit {
struct Module;
}

namespace quip {

namespace detail {

Report quantize(torch::nn::Module& model, size_t batch_count,
                const std::function<at::Tensor(size_t)>& run_batch,
                const std::vector<at::Tensor>& masks, const Options& options);
Report quantize(torch::jit::Module& model, size_t batch_count,
                const std::function<at::Tensor(torch::jit::Module&, size_t)>& run_batch,
                const Options& options);

/// The logits or the loss in a forward's result: the tensor itself, a dict's "logits", or the first
/// element of a tuple or list. Otherwise undefined.
at::Tensor result_tensor(const c10::IValue& result);

template <typename Call>
at::Tensor result_of(Call&& call) {
  using Result = std::decay_t<decltype(call())>;
  if constexpr (std::is_same_v<Result, at::Tensor> || std::is_same_v<Result, c10::IValue>) {
    return result_tensor(call());
  } else {
    call();
    return {};
  }
}

/// A batch's member or key `attention_mask`, or else an undefined tensor.
template <typename Batch>
at::Tensor attention_mask_of(const Batch& batch) {
  if constexpr (requires { at::Tensor(batch.attention_mask); }) {
    return batch.attention_mask;
  } else if constexpr (requires { at::Tensor(batch.find(std::string())->second); }) {
    const auto found = batch.find(std::string("attention_mask"));
    return found != batch.end() ? found->second : at::Tensor();
  } else {
    return {};
  }
}

/// Copies the batches, because a data loader has no random access and may shuffle on each pass.
template <typename Batches>
auto collect(Batches& batches) {
  std::vector<std::decay_t<decltype(*std::begin(batches))>> held;
  // NOLINTNEXTLINE(performance-inefficient-vector-operation): a data loader has no size.
  for (auto&& batch : batches) held.push_back(batch);
  return held;
}

}  // namespace detail

/// Quantizes quip's own modules in a C++ model. `forward(batch)` runs the model on one element
/// of `batches`, which is any range, such as a vector or a data loader. It returns logits or a
/// scalar loss where the options tune or judge the model. Padding is left out by a batch's member
/// or key `attention_mask`, and by any key_padding_mask that a QuIPMultiheadAttention is given.
template <typename Batches, typename Forward>
Report quantize(torch::nn::Module& model, Batches&& batches, Forward&& forward,
                const Options& options = {}) {
  const auto held = detail::collect(batches);
  std::vector<at::Tensor> masks;
  masks.reserve(held.size());
  for (const auto& batch : held) masks.push_back(detail::attention_mask_of(batch));
  return detail::quantize(
      model, held.size(),
      [&](size_t i) { return detail::result_of([&] { return forward(held[i]); }); }, masks,
      options);
}

/// Quantizes a scripted, traced or frozen model through its `forward`. A batch is one argument, a
/// tuple of arguments, or a dict of arguments by name. `model` is given a new module: other handles
/// to the old one stay dense, and a submodule is refused.
Report quantize(torch::jit::Module& model, const std::vector<c10::IValue>& batches,
                const Options& options = {});

/// The same, for any range of tensors, or of the argument vectors that `forward` takes.
template <typename Batches>
Report quantize(torch::jit::Module& model, Batches&& batches, const Options& options = {}) {
  std::vector<c10::IValue> values;
  for (auto&& batch : batches) {
    if constexpr (std::is_same_v<std::decay_t<decltype(batch)>, std::vector<c10::IValue>>) {
      values.emplace_back(c10::ivalue::Tuple::create(batch));
    } else {
      values.emplace_back(batch);
    }
  }
  return quantize(model, std::as_const(values), options);
}

/// The same, through any methods: `forward(module, batch)` must run the module that it is given.
template <typename Batches, typename Forward>
  requires(!std::is_same_v<std::decay_t<Forward>, Options>)
Report quantize(torch::jit::Module& model, Batches&& batches, Forward&& forward,
                const Options& options = {}) {
  const auto held = detail::collect(batches);
  return detail::quantize(
      model, held.size(),
      [&](torch::jit::Module& module, size_t i) {
        return detail::result_of([&] { return forward(module, held[i]); });
      },
      options);
}

/// Lists the quantized and the dense weights of a TorchScript model.
Report inspect(const torch::jit::Module& model);

}  // namespace quip
