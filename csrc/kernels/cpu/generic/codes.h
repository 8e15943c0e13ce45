// Packed codes as the operands of dot instructions. A "step" is the four columns of one such
// instruction, and a "slice" the rows of one vector.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/safe_steps.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/layer.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

/// A Decoder's `lookup`, on vectors.
template <typename Isa>
struct NibbleLookup {
  QUIP_INLINE auto operator()(const Table& table, typename Isa::Words word, int half) const {
    return Isa::lookup(table, (word >> (4 * half)) & (15 * kEachByte));
  }
};

/// Walks along a row of tiles, and decodes the tile that it is at.
template <typename Isa, typename Decoder>
class TileCursor {
 public:
  using Words = typename Isa::Words;

  static constexpr int kTileBytes = Decoder::kBits * kPlaneBytes;
  static constexpr int kHistoryBytes = Decoder::kHistory * kPlaneBytes;

  /// Holds the history of a row's first tile: the row's last planes, moved up by a nibble.
  struct Opening {
    Words words[kHistoryBytes / sizeof(Words) + 1];
  };

  QUIP_INLINE void start(const uint8_t* row, int64_t tiles, Opening& opening) {
    tile_ = row;
    history_ = reinterpret_cast<const uint8_t*>(opening.words);
    const uint8_t* last_planes = row + tiles * kTileBytes - kHistoryBytes;
    for (int i = 0; i * int{sizeof(Words)} < kHistoryBytes; ++i) {
      opening.words[i] = read(last_planes + i * sizeof(Words)) << 4;
    }
  }

  QUIP_INLINE void advance(int64_t tiles = 1) {
    tile_ += tiles * kTileBytes;
    history_ = tile_ - kHistoryBytes;
  }

  const uint8_t* tile() const { return tile_; }

  /// One step of the slice that begins at row `first` of the tile. `more` goes to the decoder.
  template <typename... More>
  QUIP_INLINE Words levels(int first, int step, More... more) const {
    const auto plane = [&](int index) QUIP_INLINE {
      return read((index < 0 ? history_ + kHistoryBytes : tile_) + index * kPlaneBytes + 4 * first);
    };
    return Decoder::levels(plane, NibbleLookup<Isa>{}, step, more...);
  }

 private:
  QUIP_INLINE static Words read(const uint8_t* bytes) {
    return Words(load<Isa, uint8_t, sizeof(Words)>(bytes));
  }

  const uint8_t* tile_;
  const uint8_t* history_;
};

/// The activations of one step, in every lane.
template <typename Isa>
QUIP_INLINE inline typename Isa::Words broadcast_step(const int8_t* activations) {
  uint32_t four = 0;
  std::memcpy(&four, activations, sizeof(four));
  return typename Isa::Words{} + four;
}

}  // namespace quip::kernels::cpu
