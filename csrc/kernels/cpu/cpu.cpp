// The table of kernels, and the test of the CPU for each.
#include "kernels/cpu/cpu.h"

#include <algorithm>

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#elif defined(__aarch64__) && defined(__APPLE__)
#include <sys/sysctl.h>
#endif

namespace quip::kernels::cpu {
namespace {

#if defined(__x86_64__)

// Not every compiler's __builtin_cpu_supports knows this one.
bool has_f16c() {
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  return __get_cpuid(1, &eax, &ebx, &ecx, &edx) != 0 && (ecx & bit_F16C) != 0;
}

// __builtin_cpu_supports also checks that the operating system saves the registers.
bool has_avx2() {
  static const bool f16c = has_f16c();  // once, as a hypervisor traps cpuid
  __builtin_cpu_init();
  return f16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

// Of cpuid's leaf 7, subleaf 1.
bool has_extension(unsigned bit) {
  static const unsigned bits = [] {
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    return __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) != 0 ? eax : 0;
  }();
  return (bits & bit) != 0;
}

bool has_avx_vnni() {
  constexpr unsigned kAvxVnni = 1U << 4;  // Some compilers' bit_AVXVNNI is another bit.
  return has_avx2() && has_extension(kAvxVnni);
}

bool has_avx512() {
  return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}

bool has_avx512_vnni() { return has_avx512() && __builtin_cpu_supports("avx512vnni"); }

#elif defined(__aarch64__)

#if defined(__linux__)

bool has_neon_dot() { return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0; }

bool has_neon_i8mm() {
  constexpr unsigned long kI8mm = 1UL << 13;  // HWCAP2_I8MM, which older C libraries lack
  return has_neon_dot() && (getauxval(AT_HWCAP2) & kI8mm) != 0;
}

#else

bool has_feature([[maybe_unused]] const char* name) {
  int present = 0;
#if defined(__APPLE__)
  size_t size = sizeof(present);
  sysctlbyname(name, &present, &size, nullptr, 0);
#endif
  return present != 0;
}

bool has_neon_dot() { return has_feature("hw.optional.arm.FEAT_DotProd"); }
bool has_neon_i8mm() { return has_neon_dot() && has_feature("hw.optional.arm.FEAT_I8MM"); }

#endif

#endif

}  // namespace

std::span<const Kernel> all_kernels() {
  static const Kernel kernels[] = {
#if defined(__x86_64__)
      {"avx512_vnni", has_avx512_vnni, kAvx512VnniStages}, {"avx512", has_avx512, kAvx512Stages},
      {"avx_vnni", has_avx_vnni, kAvxVnniStages},          {"avx2", has_avx2, kAvx2Stages},
#elif defined(__aarch64__)
      {"neon_i8mm", has_neon_i8mm, kNeonI8mmStages},
      {"neon", has_neon_dot, kNeonStages},
#endif
      {"portable", [] { return true; }, kPortableStages},
  };
  return kernels;
}

const Kernel& fastest_kernel() {
  static const Kernel& fastest =
      *std::ranges::find_if(all_kernels(), [](const Kernel& kernel) { return kernel.supported(); });
  return fastest;
}

DenseStage bfloat16_stage() {
#if defined(__x86_64__)
  return has_avx512() && has_extension(bit_AVX512BF16) ? kAvx512Bf16Stage : nullptr;
#else
  return nullptr;
#endif
}

}  // namespace quip::kernels::cpu
