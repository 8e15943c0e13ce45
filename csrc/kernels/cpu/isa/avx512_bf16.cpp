// AVX-512 with bfloat16: Cooper Lake, Zen 4 and later. Only the dense product uses it.
#include "kernels/cpu/generic/dense_product.h"
#include "kernels/cpu/isa/avx512.h"

namespace quip::kernels::cpu {
namespace {

struct Avx512Bf16 : Avx512Base {
  static Floats multiply_pairs(Words a, Words b, Floats sums) {
    return _mm512_dpbf16_ps(sums, __m512bh(a), __m512bh(b));
  }
};

}  // namespace

constinit const DenseStage kAvx512Bf16Stage = DenseMultiplier<Avx512Bf16>::run;

}  // namespace quip::kernels::cpu
