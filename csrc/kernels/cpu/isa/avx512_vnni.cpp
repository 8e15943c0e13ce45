// AVX-512 with VNNI: Cascade Lake, Zen 4 and later.
#include "kernels/cpu/generic/make_stages.h"
#include "kernels/cpu/isa/avx512.h"

namespace quip::kernels::cpu {
namespace {

struct Avx512Vnni : Avx512Base {
  using Partial = Ints;
  static constexpr int kLargestLevel = 255;

  static Ints dot(Ints sums, Words codes, Words x) {
    return Ints(_mm512_dpbusd_epi32(__m512i(sums), __m512i(codes), __m512i(x)));
  }
  static Words widen(Ints sums) { return Words(sums); }
};

}  // namespace

constinit const Stages kAvx512VnniStages = make_stages<Avx512Vnni>();

}  // namespace quip::kernels::cpu
