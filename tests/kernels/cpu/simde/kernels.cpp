// The table of kernels when the x86 ones are compiled through SIMDe: all of them run.
#include "kernels/cpu/cpu.h"

namespace quip::kernels::cpu {

std::span<const Kernel> all_kernels() {
  constexpr auto kAlways = [] { return true; };
  static const Kernel kernels[] = {
      {"avx512_vnni", kAlways, kAvx512VnniStages}, {"avx512", kAlways, kAvx512Stages},
      {"avx_vnni", kAlways, kAvxVnniStages},       {"avx2", kAlways, kAvx2Stages},
      {"portable", kAlways, kPortableStages},
  };
  return kernels;
}

DenseStage bfloat16_stage() { return nullptr; }

}  // namespace quip::kernels::cpu
