// From a product's integer sums to outputs.
#pragma once

#include "kernels/cuda/call.cuh"
#include "kernels/cuda/features.cuh"
#include "kernels/cuda/int8.cuh"
#include "kernels/cuda/rotate.cuh"
#include "kernels/cuda/words.cuh"

namespace quip::kernels::cuda {

/// Writes a row's results: as outputs, or else as a slab's sums for the output kernel.
class RowWriter {
 public:
  RowWriter() = default;
  __device__ RowWriter(const Call& call, const Layer& layer, int row) : row_(row) {
    const bool for_output_kernel = call.plan.has_output_kernel();
    exists_ = row < (for_output_kernel ? call.plan.padded_rows : layer.output.features);
    if (for_output_kernel || !exists_) return;
    row_terms_ = {layer, row};
    output_terms_ = output_terms(layer, row);
  }

  /// For `count` tokens, of which number i has sums[i * pitch] and summary_of(i). The outputs of
  /// the row's layer start at `first_output`.
  template <typename Summaries>
  __device__ __forceinline__ void write(const Call& call, int first_output, int slab,
                                        int64_t first_token, int count, const int32_t* sums,
                                        int pitch, const Summaries& summary_of) const {
    if (!exists_) return;
    if (call.plan.has_output_kernel()) {
      int32_t* target = call.sums_of(slab, first_token) + row_;
#pragma unroll 4
      for (int i = 0; i < count; ++i) target[i * call.plan.padded_rows] = sums[i * pitch];
      return;
    }
    with_arrays(call.tokens, [&]<typename T>(const T* /*input*/, T* output) {
      output += first_token * call.output_stride + first_output + row_;
#pragma unroll 4
      for (int i = 0; i < count; ++i, output += call.output_stride) {
        const Summary summary = summary_of(i);
        *output = T(output_terms_.apply(row_terms_.apply(sums[i * pitch], summary), summary));
      }
    });
  }

 private:
  int row_;
  bool exists_;
  RowTerms row_terms_;
  OutputTerms output_terms_;
};

/// Adds up a token's sums for rows first .. first + count - 1, and scales them into `values`.
__device__ inline void gather_rows(const CallOf<1>& call, int64_t token, int first, int count,
                                   float* values) {
  const Summary summary = call.summary_of(token);
  for_each_in_block((count + kQuadRows - 1) / kQuadRows, [&](int quad) {
    int4 sum = {};
#pragma unroll 4
    for (int slab = 0; slab < call.plan.product.slabs; ++slab) {
      const int4 part =
          __ldcs(reinterpret_cast<const int4*>(call.sums_of(slab, token) + first) + quad);
      sum = {sum.x + part.x, sum.y + part.y, sum.z + part.z, sum.w + part.w};
    }
    const auto value = [&](int row, int32_t row_sum) {
      return RowTerms(call.layers[0], first + min(kQuadRows * quad + row, count - 1))
          .apply(row_sum, summary);
    };
    reinterpret_cast<float4*>(values)[quad] = {value(0, sum.x), value(1, sum.y), value(2, sum.z),
                                               value(3, sum.w)};
  });
}

/// Turns the product's sums into outputs: row scales, Uᵀ, out_scale and bias.
template <Storage kStorage>
__global__ void __launch_bounds__(kMaxThreads, 1)
    output_kernel(const __grid_constant__ CallOf<1> call) {
  const Layer& layer = call.layers[0];
  const EndPlan& plan = call.plan.output;
  follow_previous_launch();
  for (int64_t item = block_index(); item < call.tokens.count * plan.slabs; item += block_count()) {
    const int64_t token = item / plan.slabs;
    const int first = static_cast<int>(item - token * plan.slabs) * plan.slab_width;
    const int count = min(plan.slab_width, static_cast<int>(layer.output.width) - first);
    const Summary summary = call.summary_of(token);
    const auto store = [&](const OutputTerms& terms, float value) {
      with_arrays(call.tokens, [&]<typename T>(const T* /*input*/, T* output) {
        output[token * call.output_stride + terms.feature] = T(terms.apply(value, summary));
      });
    };
    // A damaged permutation may skip outputs. They must not keep what the memory last held.
    for_each_in_block(layer.output.permutation ? static_cast<int>(layer.output.features) : 0,
                      [&](int feature) { store(output_terms(layer, feature), 0); });
    float* values = buffers_of(plan, kStorage, call.workspace);
    gather_rows(call, token, first, count, values);
    values = rotate(layer.output, /*transposed=*/true, plan, values);
    const auto terms_at = [&](int i) { return output_at(layer, first + i); };
    transfer(count, terms_at, [&](int i, const OutputTerms& terms) {
      if (terms.feature >= 0) store(terms, values[i]);
    });
    __syncthreads();
  }
}

}  // namespace quip::kernels::cuda
