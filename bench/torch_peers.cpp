// The operators are found by name, since they come and go between versions of torch.
#include <ATen/ATen.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include "bench/parts.h"

namespace quip::bench {
namespace {

auto find_torch_operator(const char* name) {
  return c10::Dispatcher::singleton().findSchema({name, ""});
}

at::Tensor random_bytes(int64_t rows, int64_t columns) {
  return cli::repeat_rows(at::randint(-128, 128, {16, columns}, at::kChar), rows);
}

}  // namespace

MaybeLayers torch_int8(int64_t in_features, int64_t out_features) {
  const auto found = find_torch_operator("aten::_weight_int8pack_mm");
  if (!found) return std::nullopt;
  const auto op =
      found->typed<at::Tensor(const at::Tensor&, const at::Tensor&, const at::Tensor&)>();
  const auto make = [=]() -> cli::Forward {
    const at::Tensor weight = random_bytes(out_features, in_features);
    const at::Tensor scales = at::ones({out_features}, at::kBFloat16);
    return [=](const at::Tensor& input) { return op.call(input, weight, scales); };
  };
  return cli::Layers{(in_features + 2) * out_features, make};
}

MaybeLayers torch_int4(int64_t in_features, int64_t out_features) {
  constexpr int64_t kGroup = 128;
  const auto found = find_torch_operator("aten::_weight_int4pack_mm_for_cpu");
  if (!found || in_features % kGroup != 0 || out_features % 16 != 0) return std::nullopt;
  const auto op =
      found->typed<at::Tensor(const at::Tensor&, const at::Tensor&, int64_t, const at::Tensor&)>();
  const auto make = [=]() -> cli::Forward {
    // Any bytes are valid packed weights.
    const at::Tensor weight = random_bytes(out_features, in_features / 2).view(at::kByte);
    const at::Tensor grids = at::ones({in_features / kGroup, out_features, 2}, at::kBFloat16);
    return [=](const at::Tensor& input) { return op.call(input, weight, kGroup, grids); };
  };
  return cli::Layers{(in_features / 2 + in_features / kGroup * 4) * out_features, make};
}

MaybeLayers torch_dynamic_int8(int64_t in_features, int64_t out_features) {
  const auto prepack = find_torch_operator("quantized::linear_prepack");
  const auto linear = find_torch_operator("quantized::linear_dynamic");
  if (!prepack || !linear || at::globalContext().qEngine() == at::QEngine::NoQEngine) {
    return std::nullopt;
  }
  const at::Tensor weight = at::_make_per_tensor_quantized_tensor(
      random_bytes(out_features, in_features), /*scale=*/0.01, /*zero_point=*/0);
  const auto make = [weight, prepack = *prepack, linear = *linear]() -> cli::Forward {
    std::vector<c10::IValue> packed = {weight, /*bias=*/c10::IValue()};
    prepack.callBoxed(packed);
    return [linear, packed = packed[0]](const at::Tensor& input) {
      std::vector<c10::IValue> stack = {input, packed, /*reduce_range=*/true};
      linear.callBoxed(stack);
      return stack[0].toTensor();
    };
  };
  return cli::Layers{in_features * out_features, make};
}

}  // namespace quip::bench
