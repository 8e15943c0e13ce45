// What AVX-512 has in common with and without VNNI.
#pragma once

#include <immintrin.h>

#include "kernels/cpu/generic/vector.h"

namespace quip::kernels::cpu {
namespace {  // NOLINT(misc-anonymous-namespace-in-header): each includer has its own flags

struct Avx512Base : Lanes<16> {
  static constexpr int kRegisters = 32;
  // The unmasked conversions make GCC 12 warn about its own header. The code is the same.
  static constexpr __mmask16 kAll = 0xffff;

  static Floats multiply_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }

  static Words lookup(Table table, Words indices) {
    const auto [low, high] = table;
    const Vector<uint64_t, 8> four_times = {low, high, low, high, low, high, low, high};
    return Words(_mm512_shuffle_epi8(__m512i(four_times), __m512i(indices)));
  }

  static Words to_words(Shorts x) { return Words(_mm512_maskz_cvtepu16_epi32(kAll, __m256i(x))); }
  static Shorts to_shorts(Words x) { return __builtin_convertvector(x, Shorts); }
  static Bytes to_bytes(Words x) { return __builtin_convertvector(x, Bytes); }

  static Floats from_half(Shorts x) { return _mm512_maskz_cvtph_ps(kAll, __m256i(x)); }
  static Shorts to_half(Floats x) {
    return Shorts(_mm512_maskz_cvtps_ph(kAll, x, _MM_FROUND_TO_NEAREST_INT));
  }
};

}  // namespace
}  // namespace quip::kernels::cpu
