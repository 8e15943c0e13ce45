// Rows of a weight, for an embedding: each is decoded, and taken back through the input's
// transform.
#include <algorithm>
#include <bit>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/work.h"
#include "kernels/pack.h"

namespace quip::kernels::cpu {
namespace {

struct LookUpScratch {
  Buffer<float> factors, workspaces;
  Buffer<uint8_t> levels;
};

float to_float(BFloat16Bits bits) { return std::bit_cast<float>(uint32_t{bits} << 16); }

void write_row(const Stages& stages, const Layer& layer, int64_t row, uint8_t* levels,
               const Workspace& workspace, float* weights) {
  const Rotation& rotation = layer.input;
  decode(layer.coding, layer.codes + row_offset(row, rotation.width, layer.coding.bits),
         /*rows=*/1, rotation.width, levels);
  const float mid = layer.row_zero ? to_float(layer.row_zero[row]) : layer.coding.mid();
  const float gain = layer.out_scale ? to_float(layer.out_scale[row]) : 1;
  const float scale = to_float(layer.row_scale[row]) * gain;
  std::transform(levels, levels + rotation.width, workspace.front,
                 [&](float level) { return (level - mid) * scale; });
  const RowSums sums{gain, layer.centre_output ? layer.centre_output[row] * gain : 0};
  stages.finish_gradient(layer, sums, workspace, Scalar::kFloat32, weights);
}

}  // namespace

void Kernel::look_up(std::span<const Layer> bands, std::span<const int64_t> rows, float* weights,
                     const Threads& threads) const {
  if (rows.empty()) return;
  const Rotation& rotation = bands[0].input;
  const Work work(threads, std::ssize(rows), rotation.width, kMinTaskFeatures, std::ssize(rows));
  const Borrowed<LookUpScratch> scratch;
  const Workspaces workspaces(
      scratch->workspaces, work.tasks(), rotation.width,
      expand_factors(stages, rotation, /*transposed=*/true, scratch->factors));
  const int64_t stride = round_up(rotation.width, kCacheLine);
  uint8_t* levels = scratch->levels.reserve(work.tasks() * stride);

  work.share([&](int64_t task, int64_t first, int64_t last) {
    for (int64_t i = first; i < last; ++i) {
      const Layer* band = bands.data();
      int64_t row = rows[i];
      for (; row >= band->output.features; ++band) row -= band->output.features;
      write_row(stages, *band, row, levels + task * stride, workspaces[task],
                weights + i * rotation.features);
    }
  });
}

}  // namespace quip::kernels::cpu
