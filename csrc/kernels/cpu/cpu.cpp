// The table of kernels, and the test of the CPU for each.
#include "kernels/cpu/cpu.h"

#include <algorithm>

#include "kernels/cpu/linear.h"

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

bool has_avx512() {
  return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}

bool has_avx512_vnni() { return has_avx512() && __builtin_cpu_supports("avx512vnni"); }

#elif defined(__aarch64__)

bool has_neon_dot() {
#if defined(__linux__)
  return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
#elif defined(__APPLE__)
  int present = 0;
  size_t size = sizeof(present);
  return sysctlbyname("hw.optional.arm.FEAT_DotProd", &present, &size, nullptr, 0) == 0 &&
         present != 0;
#else
  return false;
#endif
}

#endif

}  // namespace

std::span<const Kernel> all_kernels() {
  static const Kernel kernels[] = {
#if defined(__x86_64__)
      make_kernel<kAvx512VnniStages>("avx512_vnni", has_avx512_vnni),
      make_kernel<kAvx512Stages>("avx512", has_avx512),
      make_kernel<kAvx2Stages>("avx2", has_avx2),
#elif defined(__aarch64__)
      make_kernel<kNeonStages>("neon", has_neon_dot),
#endif
      make_kernel<kPortableStages>("portable", [] { return true; }),
  };
  return kernels;
}

const Kernel& fastest_kernel() {
  static const Kernel& fastest =
      *std::ranges::find_if(all_kernels(), [](const Kernel& kernel) { return kernel.supported(); });
  return fastest;
}

bool multiplies_bfloat16() {
#if defined(__x86_64__)
  static const bool present = [] {
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    return has_avx512() && __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) != 0 &&
           (eax & bit_AVX512BF16) != 0;
  }();
  return present;
#else
  return false;
#endif
}

}  // namespace quip::kernels::cpu
