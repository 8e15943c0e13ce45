// What the kernels know of a codebook: how a row's words turn into levels.
#pragma once

#include "kernels/layout.h"

namespace quip::kernels {

/// The values are the ids in a layer's header, where 1 stands for the grid with zero points.
enum class Codebook { kGrid = 0 };

/// Each codebook specializes this, once for all CPUs and CUDA, with these members:
///
///   kBits                the planes in a tile
///   kTop                 levels are the bytes 0 to kTop, centred on kTop / 2
///   levels(plane, step)  the levels of one step of a tile
///
/// plane(i) gives the tile's plane i: one row's word, or a vector of several rows' words.
template <Codebook Book, int Bits>
struct Decoder;

}  // namespace quip::kernels
