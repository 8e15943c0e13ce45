// No intrinsics: the compiler maps 16-byte vectors to whatever the architecture always has.
#include "kernels/cpu/generic/make_stages.h"

namespace quip::kernels::cpu {
namespace {

struct Portable : Lanes<4> {
  static constexpr int kRegisters = 16;
  using Partial = Pairs;

  static Floats multiply_add(Floats a, Floats b, Floats c) { return a * b + c; }

  static Pairs dot(Pairs sums, Words codes, Words x) {
    const auto even = Pairs(SignedPairs(Pairs(x) << 8) >> 8);
    const auto odd = Pairs(SignedPairs(x) >> 8);
    return sums + (Pairs(codes) & 0xff) * even + (Pairs(codes) >> 8) * odd;
  }
  static Words widen(Pairs sums) {
    return Words((Ints(Words(sums) << 16) >> 16) + (Ints(sums) >> 16));
  }

  // x86-64's baseline has no byte shuffle, so this goes byte by byte. Inlining it gains nothing.
  [[gnu::noinline]] static Words lookup(Table table, Words indices) {
    uint8_t entries[sizeof(Table)];
    std::memcpy(entries, &table, sizeof(table));
    Words result;
    for (int lane = 0; lane < kLanes; ++lane) {
      const uint32_t four = indices[lane];
      result[lane] = entries[four & 0xff] | entries[(four >> 8) & 0xff] << 8 |
                     entries[(four >> 16) & 0xff] << 16 | entries[four >> 24] << 24;
    }
    return result;
  }

  static Words to_words(Shorts x) { return __builtin_convertvector(x, Words); }
  static Shorts to_shorts(Words x) { return __builtin_convertvector(x, Shorts); }
  static Bytes to_bytes(Words x) { return __builtin_convertvector(x, Bytes); }

  // The exponent biases of float32 and float16 differ by 112.
  static constexpr int32_t kRebias = 112 << 23;

  static Floats from_half(Shorts x) {
    const Words bits = to_words(x);
    const auto magnitude = Ints(bits & 0x7fff);
    const auto subnormal = Ints(__builtin_convertvector(magnitude, Floats) * 0x1p-24F);
    Ints result = (magnitude << 13) + kRebias;
    result = magnitude < 0x0400 ? subnormal : result;
    result = magnitude >= 0x7c00 ? result | 0x7f800000 : result;
    return Floats(Words(result) | ((bits & 0x8000) << 16));
  }

  static Shorts to_half(Floats x) {
    const Ints magnitude = Ints(x) & 0x7fffffff;
    // The last place of 0.5 is 2^-24, that of a subnormal float16.
    const Ints subnormal = Ints(Floats(magnitude) + 0.5F) - Ints(Floats{} + 0.5F);
    Ints result = (magnitude - kRebias + 0xfff + ((magnitude >> 13) & 1)) >> 13;
    result = result < 0x0400 ? subnormal : result;
    result = result > 0x7c00 ? Ints{} + 0x7c00 : result;
    result = magnitude > 0x7f800000 ? Ints{} + 0x7e00 : result;
    return to_shorts(Words(result) | ((Words(x) >> 16) & 0x8000));
  }
};

}  // namespace

constinit const Stages kPortableStages = make_stages<Portable>();

}  // namespace quip::kernels::cpu
