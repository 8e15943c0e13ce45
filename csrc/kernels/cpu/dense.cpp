#include "kernels/cpu/dense.h"

#include <algorithm>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

/// Multiplications that pay for waking a thread.
constexpr int64_t kLeastTaskProducts = 1 << 19;

/// Of `size`, in equal parts of whole `steps` that are no longer than `most`.
int64_t even_part(int64_t size, int64_t most, int64_t step) {
  return round_up(ceil_div(size, ceil_div(size, most)), step);
}

}  // namespace

void multiply_dense(const Kernel& kernel, const DenseProduct& product, bool may_round,
                    const Threads& threads) {
  if (product.rows == 0 || product.columns == 0) return;
  const DenseStage rounding = may_round ? bfloat16_stage() : nullptr;
  const DenseStage stage = rounding != nullptr ? rounding : kernel.stages.multiply_dense;

  // Each tile packs its own panels, so tiles are as large and square as the threads allow. Those of
  // a triangle differ in work, and must be more.
  const int64_t wanted = threads.count == 1 ? 1 : threads.count * (product.is_lower ? 4 : 1);
  int64_t height = even_part(product.rows, DenseTile::kMostRows, DenseTile::kPanelRows);
  int64_t width = even_part(product.columns, DenseTile::kMostRows, DenseTile::kMostPanelColumns);
  const auto count = [&] {
    return ceil_div(product.rows, height) * ceil_div(product.columns, width);
  };
  while (count() < wanted && height * width * product.depth > kLeastTaskProducts &&
         std::max(height, width) > DenseTile::kMostPanelColumns) {
    int64_t& side = height > width ? height : width;
    side = round_up(ceil_div(side, 2),
                    height > width ? DenseTile::kPanelRows : DenseTile::kMostPanelColumns);
  }

  const int64_t across = ceil_div(product.columns, width);
  const Work work(threads, count(), height * width * std::max<int64_t>(product.depth, 1),
                  kLeastTaskProducts, /*most=*/1);
  const int64_t left_words = round_up(height * DenseTile::kSteps, kCacheLine);
  const int64_t task_words = left_words + DenseTile::kBlockColumns * DenseTile::kSteps;
  const Borrowed<Buffer<uint32_t>> memory;
  uint32_t* panels = memory->reserve(work.tasks() * task_words);
  work.share([&](int64_t task, int64_t index, int64_t /*last*/) {
    const int64_t row = index / across * height;
    const int64_t column = index % across * width;
    stage(product, {.first_row = row,
                    .last_row = std::min(row + height, product.rows),
                    .first_column = column,
                    .last_column = std::min(column + width, product.columns),
                    .left_panels = panels + task * task_words,
                    .right_panels = panels + task * task_words + left_words});
  });
}

void transpose(const DenseFactor& matrix, int64_t lines, int64_t depth, float* result,
               const Threads& threads) {
  // Through a square in L1, so that both sides move whole cache lines, whatever their strides.
  constexpr int64_t kSide = 64;
  constexpr int64_t kLeastTaskValues = 1 << 14;
  if (lines == 0 || depth == 0) return;
  const Work work(threads, ceil_div(depth, kSide), lines * kSide, kLeastTaskValues, /*most=*/1);
  work.share([&](int64_t /*task*/, int64_t index, int64_t /*last*/) {
    const int64_t start = index * kSide;
    const int64_t count = std::min(kSide, depth - start);
    float square[kSide][kSide] = {};
    for (int64_t first = 0; first < lines; first += kSide) {
      const int64_t height = std::min(kSide, lines - first);
      for (int64_t line = 0; line < height; ++line) {
        std::copy_n(matrix.data + (first + line) * matrix.line_stride + start, count, square[line]);
      }
      for (int64_t step = 0; step < count; ++step) {
        float* target = result + (start + step) * lines + first;
        for (int64_t line = 0; line < height; ++line) target[line] = square[line][step];
      }
    }
  });
}

}  // namespace quip::kernels::cpu
