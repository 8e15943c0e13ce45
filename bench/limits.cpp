// The two things that no kernel can beat: reading its codes, and issuing its dot instructions.
#include <ATen/ATen.h>
#include <quip/ops.h>

#include "bench/parts.h"
#include "kernels/cpu/work.h"
#include "ops/kernel.h"
#include "rounding/threads.h"

namespace quip::bench {
namespace {

#if defined(__x86_64__)

// Assembly, so that no compiler drops or merges a step. 12 independent sums hide the latency.
#define QUIP_BARE_DOTS(name, products_per_step, step)                                            \
  void name(int64_t products) {                                                                  \
    int64_t rounds = products / (int64_t{12} * (products_per_step)) + 1;                         \
    asm volatile("vzeroall\n1:\n.irp sum,0,1,2,3,4,5,6,7,8,9,10,11\n" step                       \
                 "\n.endr\ndec %0\njnz 1b\nvzeroupper"                                           \
                 : "+r"(rounds)                                                                  \
                 :                                                                               \
                 : "cc", "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", \
                   "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15");                \
  }

QUIP_BARE_DOTS(vnni_dots, 64, "vpdpbusd %%zmm14, %%zmm15, %%zmm\\sum")
QUIP_BARE_DOTS(avx_vnni_dots, 32, "%{vex%} vpdpbusd %%ymm14, %%ymm15, %%ymm\\sum")
// Without VNNI the least a step can be is a multiply and a 16-bit add, with no widening.
QUIP_BARE_DOTS(avx512_dots, 64,
               "vpmaddubsw %%zmm14, %%zmm15, %%zmm13\nvpaddw %%zmm13, %%zmm\\sum, %%zmm\\sum")
QUIP_BARE_DOTS(avx2_dots, 32,
               "vpmaddubsw %%ymm14, %%ymm15, %%ymm13\nvpaddw %%ymm13, %%ymm\\sum, %%ymm\\sum")

#endif

// One load per cache line brings in all of it. A single stream would not fill the bus.
void bare_read(const uint8_t* data, int64_t bytes) {
  constexpr int64_t kLine = 64;
  constexpr int64_t kStreams = 4;
  constexpr int64_t kAhead = 2048;
  const volatile uint8_t* lines = data;
  const int64_t length = bytes / (kStreams * kLine) * kLine;
  for (int64_t offset = 0; offset < length; offset += kLine) {
#pragma GCC unroll 4
    for (int64_t stream = 0; stream < kStreams; ++stream) {
      __builtin_prefetch(data + stream * length + offset + kAhead);
      [[maybe_unused]] const uint8_t byte = lines[stream * length + offset];
    }
  }
  for (int64_t offset = kStreams * length; offset < bytes; offset += kLine) {
    [[maybe_unused]] const uint8_t byte = lines[offset];
  }
}

using BareDots = void (*)(int64_t products);

/// Does so many int8 multiply-adds on registers alone, with the named kernel's instructions.
BareDots bare_dots([[maybe_unused]] std::string_view kernel) {
#if defined(__x86_64__)
  if (kernel == "avx512_vnni") return vnni_dots;
  if (kernel == "avx512") return avx512_dots;
  if (kernel == "avx_vnni") return avx_vnni_dots;
  if (kernel == "avx2") return avx2_dots;
#endif
  return nullptr;
}

/// Calls body(first, last) on ranges of rows, which threads share as they do in the kernels.
template <typename Body>
void share_rows(int64_t rows, int64_t row_bytes, const Body& body) {
  constexpr int64_t kTaskBytes = 32 << 10;
  const kernels::cpu::Threads threads = aten_threads();
  kernels::cpu::Work(threads, rows, row_bytes, kTaskBytes, /*most=*/rows)
      .share([&](int64_t /*task*/, int64_t first, int64_t last) { body(first, last); });
}

}  // namespace

MaybeLayers read_limit(int64_t in_features, int64_t out_features) {
  const int64_t row_bytes = kernels::ceil_div(in_features, 4);
  const auto make = [=]() -> cli::Forward {
    const at::Tensor codes = at::ones({out_features, row_bytes}, at::kByte);
    return [=](const at::Tensor& /*input*/) {
      share_rows(out_features, row_bytes, [&](int64_t first, int64_t last) {
        bare_read(codes.data_ptr<uint8_t>() + first * row_bytes, (last - first) * row_bytes);
      });
      return at::Tensor();
    };
  };
  return cli::Layers{out_features * row_bytes, make};
}

MaybeLayers dot_limit(int64_t in_features, int64_t out_features) {
  const BareDots dots = bare_dots(kernel());
  if (dots == nullptr) return std::nullopt;
  cli::Forward forward = [=](const at::Tensor& input) {
    const int64_t row_products = input.size(0) * in_features;
    share_rows(out_features, kernels::ceil_div(row_products, 4),
               [&](int64_t first, int64_t last) { dots((last - first) * row_products); });
    return at::Tensor();
  };
  return cli::Layers{/*bytes=*/1, [=] { return forward; }};
}

}  // namespace quip::bench
