// A coding is a codebook at one width. This list makes the kernels' dispatch, the checks and their
// messages, and the steps of a size budget.
#pragma once

#include <cstddef>

#include "kernels/codebooks/grid.h"
#include "kernels/codebooks/trellis.h"

namespace quip::kernels {

struct Coding {
  Codebook codebook = Codebook::kGrid;
  int bits = 0;
  int top = 0;
  /// The largest level over the weights' rms that suits Gaussian weights without feedback.
  double range = 0;
  /// The mean squared error on a unit Gaussian.
  double distortion = 0;

  /// A level stands for `level - mid`, unless its row has a zero point.
  QUIP_HOST_DEVICE constexpr float mid() const { return static_cast<float>(top) / 2; }
};

/// The widest row whose products with int8 activations are sure to sum within 32 bits.
constexpr int64_t max_columns(const Coding& coding) { return INT32_MAX / (127 * coding.top); }

template <Codebook Book, int Bits>
constexpr Coding make_coding(double range, double distortion) {
  return {Book, Bits, Decoder<Book, Bits>::kTop, range, distortion};
}

/// Each codebook's widths are in rising order.
inline constexpr Coding kCodings[] = {
    make_coding<Codebook::kGrid, 2>(1.45, 0.1188),
    make_coding<Codebook::kGrid, 3>(2.0, 0.0374),
    make_coding<Codebook::kGrid, 4>(2.45, 0.0115),
    make_coding<Codebook::kGrid, 6>(3.28, 0.00104),
    make_coding<Codebook::kGrid, 8>(3.92, 0.000088),
    make_coding<Codebook::kTrellis, 2>(2.14, 0.077),
    make_coding<Codebook::kTrellis, 3>(2.85, 0.0224),
    make_coding<Codebook::kTrellis, 4>(3.18, 0.0053),
};

/// Returns visit(decoder) for the Decoder of `coding`, which must be in the list.
#ifdef __CUDACC__
#pragma nv_exec_check_disable  // `visit` may be for the host alone, or for the device alone
#endif
template <size_t Index = 0, typename Visit>
QUIP_HOST_DEVICE auto with_decoder(const Coding& coding, const Visit& visit) {
  constexpr Coding kRow = kCodings[Index];
  if constexpr (Index + 1 < sizeof(kCodings) / sizeof(Coding)) {
    if (coding.codebook != kRow.codebook || coding.bits != kRow.bits) {
      return with_decoder<Index + 1>(coding, visit);
    }
  }
  return visit(Decoder<kRow.codebook, kRow.bits>{});
}

}  // namespace quip::kernels
