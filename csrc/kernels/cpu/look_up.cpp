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

/// Changes the row's product with the centre to the stored one, as a token's share does.
void add_centre_output(const Layer& layer, int64_t row, float* weights) {
  const auto centre_at = [&](int64_t i) {
    return to_float(layer.centre[i]) + (layer.fine_centre ? to_float(layer.fine_centre[i]) : 0);
  };
  float missing = layer.centre_output[row];
  for (int64_t i = 0; i < layer.input.features; ++i) missing -= weights[i] * centre_at(i);
  for (int64_t i = 0; i < layer.input.features; ++i) {
    const float gain = to_float(layer.in_scale[i]);
    weights[i] += missing * gain * (gain * centre_at(i));
  }
}

void write_row(const Stages& stages, const Layer& layer, int64_t row, uint8_t* levels,
               Workspace workspace, float* weights) {
  const Rotation& rotation = layer.input;
  const int64_t features = rotation.features;
  decode(layer.coding, layer.codes + row_offset(row, rotation.width, layer.coding.bits),
         /*rows=*/1, rotation.width, levels);
  const float mid = layer.row_zero ? to_float(layer.row_zero[row]) : layer.coding.mid();
  const float scale = to_float(layer.row_scale[row]);
  std::transform(levels, levels + rotation.width, workspace.front,
                 [&](float level) { return (level - mid) * scale; });
  stages.rotate(rotation, /*transposed=*/true, workspace);

  if (rotation.permutation) {
    std::fill_n(weights, features, 0.F);
    for (int64_t i = 0; i < features; ++i) {
      const int64_t feature = rotation.permutation[i];
      if (feature >= 0 && feature < features) weights[feature] = workspace.front[i];
    }
  } else {
    std::copy_n(workspace.front, features, weights);
  }
  for (int64_t i = 0; i < features; ++i) {
    weights[i] *= to_float(layer.in_scale[i]);
    if (layer.mean_row) weights[i] += to_float(layer.mean_row[i]);
  }
  if (layer.centre_output) add_centre_output(layer, row, weights);
  if (layer.out_scale == nullptr) return;
  for (int64_t i = 0; i < features; ++i) weights[i] *= to_float(layer.out_scale[row]);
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
