// Rows of a weight, for an embedding. A bag's rows are decoded and summed, and the sum is taken
// back through the input's transform.
#include <algorithm>
#include <bit>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

struct LookUpScratch {
  Buffer<float> factors, workspaces;
};

float to_float(BFloat16Bits bits) { return std::bit_cast<float>(uint32_t{bits} << 16); }

/// Adds `share` times a row to `values`, which are still rotated, and to `sums`.
void add_row(const Stages& stages, std::span<const Layer> bands, int64_t row, float share,
             float* values, RowSums& sums) {
  const Layer* band = bands.data();
  for (; row >= band->output.features; ++band) row -= band->output.features;
  const int64_t width = band->input.width;
  const float gain = band->out_scale ? share * to_float(band->out_scale[row]) : share;
  stages.add_row({.coding = band->coding,
                  .words = band->codes + row_offset(row, width, band->coding.bits),
                  .width = width,
                  .mid = band->row_zero ? to_float(band->row_zero[row]) : band->coding.mid(),
                  .scale = to_float(band->row_scale[row]) * gain},
                 values);
  sums.common += gain;
  if (band->centre_output) sums.share += band->centre_output[row] * gain;
}

}  // namespace

void Kernel::look_up(std::span<const Layer> bands, std::span<const int64_t> rows, float* weights,
                     const Threads& threads, const Bags& bags) const {
  const bool is_pooled = !bags.bounds.empty();
  const int64_t count = is_pooled ? std::ssize(bags.bounds) - 1 : std::ssize(rows);
  if (count == 0) return;
  const Rotation& rotation = bands[0].input;
  const int64_t cost = rotation.width * std::max<int64_t>(1, std::ssize(rows) / count);
  const Work work(threads, count, cost, kMinTaskFeatures, count);
  const Borrowed<LookUpScratch> scratch;
  const Workspaces workspaces(
      scratch->workspaces, work.tasks(), rotation.width,
      expand_factors(stages, rotation, /*transposed=*/true, scratch->factors));

  const auto start_of = [&](int64_t bag) { return is_pooled ? bags.bounds[bag] : bag; };
  work.share([&](int64_t task, int64_t first, int64_t last) {
    const Workspace workspace = workspaces[task];
    for (int64_t bag = first; bag < last; ++bag) {
      std::fill_n(workspace.front, rotation.width, 0.F);
      RowSums sums{};
      for (int64_t i = start_of(bag); i < start_of(bag + 1); ++i) {
        add_row(stages, bands, rows[i], is_pooled ? bags.shares[i] : 1, workspace.front, sums);
      }
      stages.finish_gradient(bands[0], sums, workspace, Scalar::kFloat32,
                             weights + bag * rotation.features);
    }
  });
}

}  // namespace quip::kernels::cpu
