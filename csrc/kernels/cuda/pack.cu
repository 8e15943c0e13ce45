// Conversions to and from the packed layout. In each, a thread takes one row of one tile.
#include "kernels/cuda/common.cuh"
#include "kernels/cuda/cuda.h"

namespace quip::kernels::cuda {
namespace {

constexpr int kPackThreads = 256;
/// Enough to fill any device many times over. Larger jobs loop.
constexpr int64_t kMaxBlocks = 1 << 14;

struct Conversion {
  const uint8_t* source;
  void* target;
  int64_t rows;
  int64_t columns;
  int bits;

  QUIP_HOST_DEVICE int64_t items() const {
    return row_tiles(rows) * column_tiles(columns) * kTileRows;
  }
};

/// A thread's share. Neighbouring threads take neighbouring words of a plane.
struct TileRow {
  int64_t row;
  int64_t tile;  // counted along the row

  __device__ TileRow(const Conversion& job, int64_t item) {
    // At most 2^40 codes make under 2^32 tiles, and 32-bit division is much the faster.
    const auto index = static_cast<uint32_t>(item / kTileRows);
    const auto across = static_cast<uint32_t>(column_tiles(job.columns));
    row = int64_t{index / across} * kTileRows + item % kTileRows;
    tile = index % across;
  }

  /// Where the tile's column lies in the plain matrix, or -1 if that is past an edge.
  __device__ int64_t plain_index(const Conversion& job, int column) const {
    const int64_t along = tile * kTileColumns + column;
    return row < job.rows && along < job.columns ? row * job.columns + along : -1;
  }

  template <typename Decoder>
  __device__ uint32_t levels(const Conversion& job, int step) const {
    const auto* words =
        reinterpret_cast<const uint32_t*>(job.source + row_offset(row, job.columns, job.bits));
    const auto load = [&](int64_t plane) { return __ldg(words + plane * kTileRows); };
    return row_levels<Decoder>(load, column_tiles(job.columns) * Decoder::kBits, tile, step);
  }
};

__global__ void __launch_bounds__(kPackThreads) pack_kernel(const Conversion job) {
  for_each_in_grid(job.items(), [&](int64_t item) {
    const TileRow place(job, item);
    const auto four_codes = [&](int step) {
      uint32_t word = 0;
      for (int byte = 0; byte < 4; ++byte) {
        const int64_t index = place.plain_index(job, 4 * step + byte);
        if (index >= 0) word |= uint32_t{job.source[index]} << (8 * byte);
      }
      return word;
    };
    auto* words =
        static_cast<uint32_t*>(job.target) + row_offset(place.row, job.columns, job.bits) / 4;
    for (int plane = 0; plane < job.bits; ++plane) {
      words[(place.tile * job.bits + plane) * kTileRows] = grid_plane(job.bits, plane, four_codes);
    }
  });
}

template <typename Decoder>
__global__ void __launch_bounds__(kPackThreads) decode_kernel(const Conversion job) {
  for_each_in_grid(job.items(), [&](int64_t item) {
    const TileRow place(job, item);
#pragma unroll
    for (int step = 0; step < kTileSteps; ++step) {
      const uint32_t levels = place.levels<Decoder>(job, step);
      for (int byte = 0; byte < 4; ++byte) {
        const int64_t index = place.plain_index(job, 4 * step + byte);
        if (index >= 0) static_cast<uint8_t*>(job.target)[index] = levels >> (8 * byte);
      }
    }
  });
}

void convert(void (*kernel)(Conversion), const Conversion& job, Stream stream) {
  if (job.items() == 0) return;
  const auto blocks = static_cast<int>(min(ceil_div(job.items(), kPackThreads), kMaxBlocks));
  launch(kernel, {.blocks = blocks, .threads = kPackThreads}, job, stream);
}

}  // namespace

void pack(const uint8_t* codes, int64_t rows, int64_t columns, int bits, uint8_t* packed,
          Stream stream) {
  convert(pack_kernel, {codes, packed, rows, columns, bits}, stream);
}

void decode(const Coding& coding, const uint8_t* packed, int64_t rows, int64_t columns,
            uint8_t* levels, Stream stream) {
  with_decoder(coding, [&](auto decoder) {
    convert(decode_kernel<decltype(decoder)>, {packed, levels, rows, columns, coding.bits}, stream);
  });
}

}  // namespace quip::kernels::cuda
