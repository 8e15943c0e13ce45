// A layer's launches. docs/cuda.md describes them.
#include "kernels/cuda/cuda.h"
#include "kernels/cuda/fused.cuh"
#include "kernels/cuda/gather.cuh"
#include "kernels/cuda/gemm.cuh"

namespace quip::kernels::cuda {
namespace {

void launch_fused(const Call& call, std::span<const Layer> layers, Stream stream) {
  constexpr int kSiblings = 3;
  const Grid& grid = call.plan.input.grid;
  const bool in_floats = call.plan.input.storage == Storage::kFloat;
  if (layers.size() <= kSiblings && !in_floats) {
    const auto kernel = fused_kernel<Storage::kBFloat16, kSiblings>;
    return launch(kernel, grid, with_layers<kSiblings>(call, layers), stream);
  }
  launch(in_floats ? fused_kernel<Storage::kFloat, kMaxLayers>
                   : fused_kernel<Storage::kBFloat16, kMaxLayers>,
         grid, with_layers<kMaxLayers>(call, layers), stream);
}

void launch_gemm(const CallOf<1>& call, Stream stream) {
  const Plan& plan = call.plan;
  launch(plan.input.storage == Storage::kBFloat16 ? input_kernel<Storage::kBFloat16>
         : plan.input.storage == Storage::kFloat  ? input_kernel<Storage::kFloat>
                                                  : input_kernel<Storage::kWide>,
         plan.input.grid, call, stream);
  const auto product = with_decoder(call.layers[0].coding, [&]<typename Decoder>(Decoder) {
    return plan.product.grid.threads == kLargeBlockRows ? product_kernel<Decoder, kLargeBlockRows>
                                                        : product_kernel<Decoder, kSmallBlockRows>;
  });
  launch(product, plan.product.grid, call, stream);
}

}  // namespace

void linear(std::span<const Layer> layers, const Tokens& tokens, int64_t output_stride,
            const Plan& plan, uint8_t* workspace, Stream stream) {
  const auto call = with_layers<1>({tokens, output_stride, plan, workspace}, layers.first(1));
  plan.is_fused() ? launch_fused(call, layers.first(plan.layers), stream)
                  : launch_gemm(call, stream);
  if (!plan.has_output_kernel()) return;
  launch(plan.output.storage == Storage::kWide ? output_kernel<Storage::kWide>
                                               : output_kernel<Storage::kFloat>,
         plan.output.grid, call, stream);
}

void gather(const Stack& stack, std::span<const ExpertCodes> codes, const Tokens& tokens,
            const Slots& slots, const Plan& plan, Stream stream) {
  GatherCall call{{tokens, stack.first.output.features, plan, /*workspace=*/nullptr}, stack, slots};
  for (size_t expert = 0; expert < codes.size(); ++expert) call.codes[expert] = codes[expert];
  launch(plan.input.storage == Storage::kBFloat16 ? gather_kernel<Storage::kBFloat16>
                                                  : gather_kernel<Storage::kFloat>,
         plan.input.grid, call, stream);
}

}  // namespace quip::kernels::cuda
