// Attention to a page of cached keys and values. Positions lie in the lanes of the
// scores, and features in those of the mixtures, so both are the same product with a strip.
#pragma once

#include <cstdint>

#include "kernels/cpu/generic/scalars.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/cpu/stages.h"

namespace quip::kernels::cpu {

template <typename Isa>
class Attention {
 public:
  static float narrow(const float* values, int64_t count, uint16_t* halves) {
    Floats peaks = broadcast<Isa>(0x1p-100F);
    for_each_vector<Isa>(count, [&](int64_t i, int64_t present) QUIP_INLINE {
      const Floats x = load<Isa>(values + i, present);
      peaks = larger(larger(x, -x), peaks);
    });
    const float scale = reduce<Isa, float>(peaks, larger);
    for_each_vector<Isa>(count, [&](int64_t i, int64_t present) QUIP_INLINE {
      HalfFormat<Isa>::write(halves + i, load<Isa>(values + i, present) / scale, present);
    });
    return scale;
  }

  static void attend(const PageAttention& page) { attend_from<kMostQueries>(page, 0); }

  static void attend_last(const LastAttention& head) {
    with_format<Isa>(head.scalar, [&]<typename Format>(Format) {
      if constexpr (sizeof(typename Format::Real) == sizeof(float)) {
        for (int64_t query = 0; query < head.queries; ++query) attend_one<Format>(head, query);
      }
    });
  }

 private:
  using Floats = typename Isa::Floats;
  using Ints = typename Isa::Ints;
  using Words = typename Isa::Words;

  static constexpr Larger<Isa> larger{};
  static constexpr int kVectors = kStripWidth / Isa::kLanes;
  // Queries share each read of a strip, while their sums fit three quarters of the registers.
  static constexpr int kFittingQueries = Isa::kRegisters * 3 / 4 / kVectors;
  static constexpr int kMostQueries = kFittingQueries < 6 ? kFittingQueries : 6;
  static constexpr int64_t kPrefetchHalves = 1024;

  // It is bound by reading the keys and values, which later queries find in the cache.
  template <typename Format>
  static void attend_one(const LastAttention& head, int64_t query) {
    const auto* keys = static_cast<const typename Format::Element*>(head.keys);
    const auto* values = static_cast<const typename Format::Element*>(head.values);
    const int64_t width = head.width;
    float peak = -__FLT_MAX__;
    for (int64_t at = 0; at < head.positions; ++at) {
      Floats sums{};
      for (int64_t i = 0; i < width; i += Isa::kLanes) {
        __builtin_prefetch(keys + at * width + i + kPrefetchHalves);
        __builtin_prefetch(values + at * width + i, /*rw=*/0, /*locality=*/2);
        sums = Isa::multiply_add(load<Isa>(head.query + query * width + i),
                                 Format::read(keys + at * width + i, Isa::kLanes), sums);
      }
      head.scores[at] = head.gain * reduce<Isa, float>(sums, Sum<Isa>{});
      peak = larger(head.scores[at], peak);
    }
    store<Isa>(head.scores + head.positions, broadcast<Isa>(-__builtin_inff()));
    Floats totals{};
    for (int64_t at = 0; at < head.positions; at += Isa::kLanes) {
      const Floats shares = exp_of(load<Isa>(head.scores + at) - peak);
      store<Isa>(head.scores + at, shares);
      totals += shares;
    }
    const float total = reduce<Isa, float>(totals, Sum<Isa>{});

    constexpr int kChains = 4;  // of sums, to cover the latency of each addition
    for (int64_t i = 0; i < width; i += Isa::kLanes) {
      Floats sums[kChains] = {};
      const auto add = [&](int chain, int64_t at) QUIP_INLINE {
        sums[chain] =
            Isa::multiply_add(broadcast<Isa>(head.scores[at]),
                              Format::read(values + at * width + i, Isa::kLanes), sums[chain]);
      };
      int64_t at = 0;
      for (; at + kChains <= head.positions; at += kChains) {
        QUIP_UNROLL
        for (int chain = 0; chain < kChains; ++chain) add(chain, at + chain);
      }
      for (; at < head.positions; ++at) add(0, at);
      store<Isa>(head.output + query * width + i, (sums[0] + sums[1] + sums[2] + sums[3]) / total);
    }
  }

  template <int Queries>
  static void attend_from(const PageAttention& page, int64_t query) {
    for (; query + Queries <= page.queries; query += Queries) attend_block<Queries>(page, query);
    if constexpr (Queries > 1) attend_from<Queries - 1>(page, query);
  }

  template <int Queries>
  static void attend_block(const PageAttention& page, int64_t query) {
    Span any = {kPagePositions, 0};
    for (int q = 0; q < Queries; ++q) {
      const Span own = page.seen[query + q];
      if (own.first >= own.last) continue;
      any = {own.first < any.first ? own.first : any.first, larger(own.last, any.last)};
    }
    float weights[Queries * kPagePositions];
    for (int64_t at = any.first / kStripWidth * kStripWidth; at < any.last; at += kStripWidth) {
      multiply<Queries>(page.query + query * page.key_width, page.key_width,
                        page.keys + at * page.key_width, page.key_width, weights + at,
                        kPagePositions);
    }
    for (int q = 0; q < Queries; ++q) weigh(page, query + q, any, weights + q * kPagePositions);
    const int64_t width = page.value_strips * kStripWidth;
    for (int64_t at = 0; at < width; at += kStripWidth) {
      multiply<Queries>(weights + any.first, kPagePositions,
                        page.values + at * kPagePositions + any.first * kStripWidth,
                        any.last - any.first, page.mixtures + query * width + at, width);
    }
  }

  // c[Rows, kStripWidth] = a[Rows, depth] strip[depth, kStripWidth]
  template <int Rows>
  QUIP_INLINE static void multiply(const float* a, int64_t a_stride, const uint16_t* strip,
                                   int64_t depth, float* c, int64_t c_stride) {
    Floats sums[Rows][kVectors] = {};
    for (int64_t k = 0; k < depth; ++k, strip += kStripWidth) {
      __builtin_prefetch(strip + kPrefetchHalves);
      QUIP_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        const Floats b = HalfFormat<Isa>::read(strip + v * Isa::kLanes, Isa::kLanes);
        QUIP_UNROLL
        for (int r = 0; r < Rows; ++r) {
          sums[r][v] = Isa::multiply_add(broadcast<Isa>(a[r * a_stride + k]), b, sums[r][v]);
        }
      }
    }
    QUIP_UNROLL
    for (int r = 0; r < Rows; ++r) {
      QUIP_UNROLL
      for (int v = 0; v < kVectors; ++v) store<Isa>(c + r * c_stride + v * Isa::kLanes, sums[r][v]);
    }
  }

  // Turns a query's products with the stored keys into the weights of the stored values, which
  // are zero where it does not look.
  static void weigh(const PageAttention& page, int64_t query, Span span, float* weights) {
    Ints lanes;
    for (int lane = 0; lane < Isa::kLanes; ++lane) lanes[lane] = lane;
    const auto [first, last] = page.seen[query];
    const auto [gain, cap] = page.scoring;
    const int start = span.first / Isa::kLanes * Isa::kLanes;
    const Floats lowest = broadcast<Isa>(-__builtin_inff());

    Floats peaks = broadcast<Isa>(-__FLT_MAX__);  // finite, in case it sees nothing
    for (int i = start; i < span.last; i += Isa::kLanes) {
      Floats all = load<Isa>(weights + i) * (load<Isa>(page.key_scales + i) * gain);
      if (cap != 0) all = cap * tanh_of(all / cap);
      const Floats scores = (lanes + i >= first) & (lanes + i < last) ? all : lowest;
      store<Isa>(weights + i, scores);
      peaks = larger(scores, peaks);
    }
    const float peak = reduce<Isa, float>(peaks, larger);
    Floats totals{};
    for (int i = start; i < span.last; i += Isa::kLanes) {
      const Floats shares = exp_of(load<Isa>(weights + i) - peak);
      totals += shares;
      store<Isa>(weights + i, shares * load<Isa>(page.value_scales + i));
    }
    page.peaks[query] = peak;
    page.totals[query] = reduce<Isa, float>(totals, Sum<Isa>{});
  }

  QUIP_INLINE static Floats tanh_of(Floats x) {
    const Floats small = exp_of(2 * (x < 0 ? x : -x));
    const Floats size = (1 - small) / (1 + small);
    return x < 0 ? -size : size;
  }

  // For x <= 0, to 3 parts in a million. It is zero where the result could not matter to a float32
  // sum, which keeps slow subnormal numbers out of the products. A NaN stays one.
  QUIP_INLINE static Floats exp_of(Floats x) {
    constexpr float kLog2 = 0.69314718F;
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
    const Floats shifter = broadcast<Isa>(0x1.8p23F);
    const Floats shifted = x * (1 / kLog2) + shifter;
    const Floats rest = x - (shifted - shifter) * kLog2;
    constexpr float kTaylor[] = {1.F / 120, 1.F / 24, 1.F / 6, 1.F / 2, 1, 1};
    Floats series = broadcast<Isa>(1.F / 720);
    QUIP_UNROLL
    for (const float term : kTaylor) series = Isa::multiply_add(series, rest, broadcast<Isa>(term));
    const auto power = Floats((Words(shifted) + 127) << 23);
    return x < -40.F ? Floats{} : series * power;
  }
};

}  // namespace quip::kernels::cpu
