// The product of two dense matrices. Both are copied into panels: a left one stays in L1 while the
// right ones stream from L2, and a block of the result stays in registers.
//
// A word of a panel holds what one lane multiplies in one step: a float32, or two bfloat16 if the
// instruction set has `multiply_pairs`.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/vector.h"
#include "kernels/cpu/stages.h"

namespace quip::kernels::cpu {

template <typename Isa>
class DenseMultiplier {
 public:
  static void run(const DenseProduct& product, const DenseTile& tile) {
    if (product.is_lower && tile.first_column >= tile.last_row) return;
    int64_t start = 0;
    do {
      const int64_t depth = least(product.depth - start, DenseTile::kSteps * kStepDepth);
      add_slice(product, tile, start, depth);
      start += depth;
    } while (start < product.depth);
  }

 private:
  using Floats = typename Isa::Floats;
  using Words = typename Isa::Words;

  static constexpr bool kTakesPairs = requires { &Isa::multiply_pairs; };
  static constexpr int kStepDepth = kTakesPairs ? 2 : 1;
  static constexpr int kRows = DenseTile::kPanelRows;
  static constexpr int kVectors = Isa::kRegisters / 8;
  static constexpr int kColumns = kVectors * Isa::kLanes;
  static_assert(DenseTile::kMostPanelColumns % kColumns == 0);

  static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

  /// Takes in the depths from `start` to `start + depth`.
  static void add_slice(const DenseProduct& product, const DenseTile& tile, int64_t start,
                        int64_t depth) {
    const int64_t steps = (depth + kStepDepth - 1) / kStepDepth;
    pack<kRows>(product.left, tile.first_row, tile.last_row, start, depth, tile.left_panels);
    for (int64_t first = tile.first_column; first < tile.last_column;
         first += DenseTile::kBlockColumns) {
      const int64_t last = least(first + DenseTile::kBlockColumns, tile.last_column);
      pack<kColumns>(product.right, first, last, start, depth, tile.right_panels);
      for (int64_t row = tile.first_row; row < tile.last_row; row += kRows) {
        const int64_t end = product.is_lower ? least(last, row + kRows) : last;
        for (int64_t column = first; column < end; column += kColumns) {
          add_block(product, tile.left_panels + (row - tile.first_row) * steps,
                    tile.right_panels + (column - first) * steps, steps,
                    {.result = product.result + row * product.result_stride + column,
                     .rows = least(kRows, tile.last_row - row),
                     .columns = least(kColumns, last - column),
                     .adds = product.adds || start > 0});
        }
      }
    }
  }

  QUIP_INLINE static uint32_t bits_of(float value) {
    uint32_t bits = 0;
    std::memcpy(&bits, &value, sizeof(bits));
    return bits;
  }

  /// The word for the value at `values`, and for the next in depth if that is `has_next`.
  QUIP_INLINE static uint32_t word_at(const float* values, int64_t stride, bool has_next) {
    if constexpr (!kTakesPairs) return bits_of(*values);
    // To nearest, except that a NaN must not carry into the sign.
    const auto rounded = [](float value) QUIP_INLINE {
      return (bits_of(value) + (value == value ? 0x8000U : 0)) & 0xffff0000;
    };
    return (rounded(*values) >> 16) | (has_next ? rounded(values[stride]) : 0);
  }

  /// Writes lines `first` to `last` as panels of [steps][Width], with zeros past the last line.
  template <int Width>
  static void pack(const DenseFactor& factor, int64_t first, int64_t last, int64_t start,
                   int64_t depth, uint32_t* __restrict panels) {
    const int64_t steps = (depth + kStepDepth - 1) / kStepDepth;
    const int64_t along = factor.depth_stride;
    const auto fill = [&](int64_t line, int64_t step, int64_t count, int64_t across) QUIP_INLINE {
      const float* values = factor.data + line * across + (start + step * kStepDepth) * along;
      uint32_t* words = panels + (line - first) * steps + step * Width;
      if (step * kStepDepth + 1 < depth) {
        for (int64_t i = 0; i < count; ++i) words[i] = word_at(values + i * across, along, true);
      } else {
        for (int64_t i = 0; i < count; ++i) words[i] = word_at(values + i * across, along, false);
      }
      for (int64_t i = count; i < Width; ++i) words[i] = 0;
    };
    // Either order of the loops reads memory as it lies.
    const int64_t whole = first + (last - first) / Width * Width;
    if (factor.line_stride == 1) {
      for (int64_t step = 0; step < steps; ++step) {
        for (int64_t line = first; line < whole; line += Width) fill(line, step, Width, 1);
      }
    } else {
      for (int64_t line = first; line < whole; line += Width) {
        for (int64_t step = 0; step < steps; ++step) fill(line, step, Width, factor.line_stride);
      }
    }
    for (int64_t step = 0; whole < last && step < steps; ++step) {
      fill(whole, step, last - whole, factor.line_stride);
    }
  }

  QUIP_INLINE static Floats multiply(Words left, Words right, Floats sums) {
    if constexpr (kTakesPairs) {
      return Isa::multiply_pairs(left, right, sums);
    } else {
      return Isa::multiply_add(Floats(left), Floats(right), sums);
    }
  }

  struct Block {
    float* result;
    int64_t rows;
    int64_t columns;
    bool adds;
  };

  [[gnu::noinline]] static void add_block(const DenseProduct& product, const uint32_t* left,
                                          const uint32_t* right, int64_t steps,
                                          const Block& block) {
    const int64_t stride = product.result_stride;
    for (int64_t r = 0; r < block.rows; ++r) {
      for (int64_t c = 0; c < block.columns; c += 16) {
        __builtin_prefetch(block.result + r * stride + c, /*rw=*/1, /*locality=*/2);
      }
    }
    Floats sums[kRows][kVectors] = {};
    for (int64_t step = 0; step < steps; ++step, left += kRows, right += kColumns) {
      Words columns[kVectors];
      QUIP_UNROLL
      for (int v = 0; v < kVectors; ++v) columns[v] = load<Isa>(right + v * Isa::kLanes);
      QUIP_UNROLL
      for (int r = 0; r < kRows; ++r) {
        const Words row = left[r] + Words{};
        QUIP_UNROLL
        for (int v = 0; v < kVectors; ++v) sums[r][v] = multiply(row, columns[v], sums[r][v]);
      }
    }

    float scaled[kRows][kColumns];
    QUIP_UNROLL
    for (int r = 0; r < kRows; ++r) {
      QUIP_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        store<Isa>(scaled[r] + v * Isa::kLanes, sums[r][v] * product.factor);
      }
    }
    for (int64_t r = 0; r < block.rows; ++r) {
      float* result = block.result + r * stride;
      for_each_vector<Isa>(block.columns, [&](int64_t offset, int64_t count) QUIP_INLINE {
        const Floats before = block.adds ? load<Isa>(result + offset, count) : Floats{};
        store<Isa>(result + offset, before + load<Isa>(scaled[r] + offset), count);
      });
    }
  }
};

}  // namespace quip::kernels::cpu
