// One row of the codes, for an embedding. The lanes of a vector hold its tiles, where a product's
// hold rows.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/codes.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

template <typename Isa>
class RowDecoder {
 public:
  static void add(const CodedRow& row, float* values) {
    with_decoder(row.coding, [&]<typename Decoder>(Decoder) {
      for (int64_t first = 0; first < row.width; first += kColumns) {
        uint8_t levels[kColumns];
        decode<Decoder>(row, first / kTileColumns, levels);
        const int64_t count = row.width - first < kColumns ? row.width - first : kColumns;
        const float mid = row.mid;
        const float scale = row.scale;
        for (int64_t i = 0; i < count; ++i) {
          values[first + i] += (static_cast<float>(levels[i]) - mid) * scale;
        }
      }
    });
  }

 private:
  static constexpr int64_t kColumns = int64_t{Isa::kLanes} * kTileColumns;

  /// Writes the levels of as many tiles from `first` on as there are lanes, or as the row has.
  template <typename Decoder>
  static void decode(const CodedRow& row, int64_t first, uint8_t* levels) {
    const int64_t tiles = (row.width + kTileColumns - 1) / kTileColumns;
    const int64_t count = tiles - first < Isa::kLanes ? tiles - first : Isa::kLanes;
    const auto word_at = [&](int64_t plane) QUIP_INLINE {
      uint32_t word = 0;
      std::memcpy(&word, row.words + plane * kPlaneBytes, sizeof(word));
      return word;
    };
    uint32_t planes[Decoder::kHistory + Decoder::kBits][Isa::kLanes] = {};
    for (int64_t lane = 0; lane < count; ++lane) {
      QUIP_UNROLL
      for (int index = -Decoder::kHistory; index < Decoder::kBits; ++index) {
        planes[Decoder::kHistory + index][lane] =
            row_word<Decoder>(word_at, tiles * Decoder::kBits, first + lane, index);
      }
    }
    const auto plane = [&](int index)
                           QUIP_INLINE { return load<Isa>(planes[Decoder::kHistory + index]); };
    uint32_t steps[kTileSteps][Isa::kLanes];
    QUIP_UNROLL
    for (int step = 0; step < kTileSteps; ++step) {
      store<Isa>(steps[step], Decoder::levels(plane, NibbleLookup<Isa>{}, step));
    }
    for (int64_t lane = 0; lane < count; ++lane) {
      QUIP_UNROLL
      for (int step = 0; step < kTileSteps; ++step) {
        std::memcpy(levels + lane * kTileColumns + 4 * step, &steps[step][lane], 4);
      }
    }
  }
};

}  // namespace quip::kernels::cpu
