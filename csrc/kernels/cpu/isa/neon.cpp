// NEON with the dot-product extension: Neoverse, Cortex-A55 and A75, Apple M1 and later.
#include <arm_neon.h>

#include "kernels/cpu/generic/make_stages.h"

namespace quip::kernels::cpu {
namespace {

struct Neon : Lanes<4> {
  static constexpr int kRegisters = 32;
  using Partial = Ints;

  static Floats multiply_add(Floats a, Floats b, Floats c) {
    return Floats(vfmaq_f32(float32x4_t(c), float32x4_t(a), float32x4_t(b)));
  }

  // sdot takes the codes as signed, which changes nothing below 128.
  static Ints dot(Ints sums, Words codes, Words x) {
    return Ints(vdotq_s32(int32x4_t(sums), int8x16_t(codes), int8x16_t(x)));
  }
  static Words widen(Ints sums) { return Words(sums); }

  static Words lookup(Table table, Words indices) {
    return Words(vqtbl1q_u8(uint8x16_t(uint64x2_t{table.low, table.high}), uint8x16_t(indices)));
  }

  static Words to_words(Shorts x) { return Words(vmovl_u16(uint16x4_t(x))); }
  static Shorts to_shorts(Words x) { return Shorts(vmovn_u32(uint32x4_t(x))); }
  static Bytes to_bytes(Words x) {
    const uint16x4_t shorts = vmovn_u32(uint32x4_t(x));
    return Bytes(vget_lane_u32(uint32x2_t(vmovn_u16(vcombine_u16(shorts, shorts))), 0));
  }

  static Floats from_half(Shorts x) { return Floats(vcvt_f32_f16(float16x4_t(x))); }
  static Shorts to_half(Floats x) { return Shorts(vcvt_f16_f32(float32x4_t(x))); }
};

}  // namespace

constinit const Stages kNeonStages = make_stages<Neon>();

}  // namespace quip::kernels::cpu
