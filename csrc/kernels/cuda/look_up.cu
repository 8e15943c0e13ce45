// Rows of a weight, for an embedding. A block decodes one, and takes it back through the input's
// transform in float32.
#undef NDEBUG  // The indices are checked in every build.
#include <cassert>

#include "kernels/cuda/call.cuh"
#include "kernels/cuda/features.cuh"
#include "kernels/cuda/rotate.cuh"

namespace quip::kernels::cuda {
namespace {

__device__ void decode_row(const Layer& band, int row, float* values) {
  const auto* words = reinterpret_cast<const uint32_t*>(
      band.codes + row_offset(row, band.input.width, band.coding.bits));
  const auto load = [&](int64_t plane) { return __ldg(words + plane * kTileRows); };
  const int64_t planes = column_tiles(band.input.width) * band.coding.bits;
  const float mid = load_bfloat16(band.row_zero, row, band.coding.mid());
  const float scale = load_bfloat16(band.row_scale + row);
  for_each_in_block(static_cast<int>(ceil_div(band.input.width, 4)), [&](int i) {
    const uint32_t levels = with_decoder(band.coding, [&]<typename Decoder>(Decoder) {
      return row_levels<Decoder>(load, planes, i / kTileSteps, i % kTileSteps);
    });
    const auto value = [&](int k) {
      return (static_cast<float>((levels >> 8 * k) & 255) - mid) * scale;
    };
    reinterpret_cast<float4*>(values)[i] = {value(0), value(1), value(2), value(3)};
  });
}

/// Changes the row's product with the centre to the stored one, as a token's share does, and
/// applies out_scale.
__device__ void finish_row(const Layer& band, int row, float* weights) {
  const auto features = static_cast<int>(band.input.features);
  const OutputTerms terms = output_terms(band, row);
  const auto term = [&](int i) { return weights[i] * centre_at(band, i); };
  WarpParts& parts = shared_at<TokenScratch>(0)->share_parts;
  const float missing =
      band.centre_output ? terms.centre_output - block_sum(features, term, parts) : 0;
  for_each_in_block(features, [&](int i) {
    weights[i] = terms.scale * (weights[i] + missing * share_weight(band, i));
  });
}

/// The tokens' input holds the indices, and the layers are the bands.
__global__ void __launch_bounds__(kMaxThreads, 1)
    look_up_kernel(const __grid_constant__ CallOf<kMaxLayers> call) {
  const Layer& layer = call.layers[0];
  const EndPlan& plan = call.plan.input;
  const auto features = static_cast<int>(layer.input.features);
  follow_previous_launch();
  for (int64_t token = block_index(); token < call.tokens.count; token += block_count()) {
    int64_t row = static_cast<const int64_t*>(call.tokens.input)[token];
    int band = 0;
    while (band < kMaxLayers && row >= call.layers[band].output.features) {
      row -= call.layers[band++].output.features;
    }
    assert(row >= 0 && band < kMaxLayers && "quip: indices must lie in the embedding");

    float* weights = static_cast<float*>(call.tokens.output) + token * features;
    // A damaged permutation may skip features.
    for_each_in_block(layer.input.permutation ? features : 0,
                      [&](int i) { weights[i] = load_bfloat16(layer.mean_row, i, 0); });
    float* values = buffers_of(plan, plan.storage, call.workspace);
    decode_row(call.layers[band], static_cast<int>(row), values);
    values = rotate(layer.input, /*transposed=*/true, plan, values);
    for_each_in_block(features, [&](int position) {
      const int i = feature_at(layer.input, position);
      if (i < 0) return;
      weights[i] = values[position] * load_bfloat16(layer.in_scale + i) +
                   load_bfloat16(layer.mean_row, i, 0);
    });
    __syncthreads();
    finish_row(call.layers[band], static_cast<int>(row), weights);
  }
}

}  // namespace

void look_up(std::span<const Layer> bands, std::span<const int64_t> indices, float* weights,
             const Plan& plan, uint8_t* workspace, Stream stream) {
  const Tokens tokens{std::ssize(indices), Scalar::kFloat32, indices.data(), weights};
  launch(look_up_kernel, plan.input.grid,
         with_layers<kMaxLayers>({tokens, 0, plan, workspace}, bands), stream);
}

}  // namespace quip::kernels::cuda
