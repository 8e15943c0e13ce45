#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <quip/ops.h>
#include <quip/options.h>
#include <quip/version.h>
#include <sys/utsname.h>
#include <torch/version.h>
#include <unistd.h>

#include <cmath>
#include <fstream>
#include <iomanip>
#include <iostream>

#include "base/message.h"
#include "cli/commands.h"
#include "cli/gpu_checks.h"
#include "cli/layer_check.h"
#include "format/random_state.h"
#include "ops/kernel.h"
#include "ops/linear.h"
#include "options/codings.h"
#include "rounding/threads.h"

namespace quip::cli {
namespace {

using kernels::cpu::Kernel;

void print_fact(std::string_view label, const std::string& value) {
  // Flushed, so that the last line shows where a crash came.
  std::cout << std::left << std::setw(13) << label << value
            << std::endl;  // NOLINT(performance-avoid-endl)
}

std::string processor_name() {
  std::ifstream file("/proc/cpuinfo");
  for (std::string line; std::getline(file, line);) {
    const size_t colon = line.find(": ");
    if (line.starts_with("model name") && colon != std::string::npos) return line.substr(colon + 2);
  }
  return "unknown";
}

void print_build_and_machine() {
  print_fact("quip", c10::str(version(), ", built by ", QUIP_COMPILER));
  print_fact("torch", TORCH_VERSION);
  print_fact("CUDA", QUIP_CUDA_SUMMARY);
  utsname system{};
  uname(&system);
  print_fact("system", c10::str(system.sysname, " ", system.release, " ", system.machine));
  print_fact("processor", processor_name());
  const double bytes = static_cast<double>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  print_fact("memory", c10::str(std::lround(bytes / 1e9), " GB"));
  print_fact("threads",
             c10::str(at::get_num_threads(), " for ", sysconf(_SC_NPROCESSORS_ONLN), " CPUs"));
  print_fact("kernel", kernel());
}

/// Compares a layer of each coding with its result in floating point.
void test_layers(const Kernel& tested) {
  for (const kernels::Coding& coding : kernels::kCodings) {
    const char* codebook = name_of(coding.codebook);
    const LayerState state =
        format::random_state(520, 200, Options().codebook(codebook).bits(coding.bits));
    // The product has paths of its own for one token, for a few and for many.
    for (const int64_t tokens : {1, 5, 70}) {
      const at::Tensor input = at::randn({tokens, state.in_features()});
      const ops::LinearCall call(input, state.tensors, state.header);
      tested.linear(call.layers(), call.tokens(), aten_threads());
      check_layer(state, input, call.output());
    }
  }
}

/// The levels that a kernel's rounding loops give to fixed weights: the same on every kernel.
at::Tensor rounded_by(const Kernel& tested) {
  constexpr int64_t kColumns = 64;
  constexpr int64_t kRows = 48;
  constexpr int kBits = 2;
  at::manual_seed(0);
  const at::Tensor weight = at::rand({kColumns, kRows}) * 15;
  const at::Tensor feedback = (at::randn({kColumns, kColumns}) / 10).tril(-1) + at::eye(kColumns);
  const auto on_grid = [&]<typename T>(T top, auto round) {
    const at::ScalarType type = c10::CppTypeToScalarType<T>::value;
    const at::Tensor both = at::stack({weight, weight}).to(type);
    const at::Tensor gains = feedback.to(type);
    round({kColumns, kRows, top, both[0].data_ptr<T>(), both[1].data_ptr<T>(), gains.data_ptr<T>(),
           kColumns},
          0, kRows);
    return both[0].to(at::kFloat);
  };

  const at::Tensor levels = weight.clone();
  const at::Tensor variances = at::ones({kColumns});
  const at::Tensor nibbles = at::zeros({kernels::kTrellisMemory + kColumns, kRows}, at::kByte);
  tested.stages.round_trellis({.code = kernels::trellis_code(kBits),
                               .commit = 8,
                               .lookahead = 32,
                               .columns = kColumns,
                               .rows = kRows,
                               .first = 0,
                               .last = kColumns,
                               .weight = weight.data_ptr<float>(),
                               .target = levels.data_ptr<float>(),
                               .feedback = feedback.data_ptr<float>(),
                               .variances = variances.data_ptr<float>(),
                               .nibbles = nibbles.data_ptr<uint8_t>()},
                              0, kRows);
  return at::cat({on_grid(15.0F, tested.stages.round_float),
                  on_grid(15.0, tested.stages.round_double), levels});
}

/// Prints the outcome, and returns whether the kernel is sound.
bool test_kernel(const Kernel& tested) {
  if (!tested.supported()) {
    print_fact(tested.name, "not for this processor");
    return true;
  }
  try {
    test_layers(tested);
    TORCH_CHECK(rounded_by(tested).equal(rounded_by(kernels::cpu::all_kernels().back())),
                "its rounding differs from the portable kernel's");
  } catch (const std::exception& error) {
    print_fact(tested.name, "FAILED: " + message_of(error));
    return false;
  }
  print_fact(tested.name, "passed");
  return true;
}

/// Prints each GPU and the outcome of its checks, and returns how many failed.
int test_gpus() {
  std::vector<std::string> gpus;
  try {
    gpus = describe_gpus();
  } catch (const std::exception& error) {
    print_fact("GPU", "none to test: " + without_prefix(message_of(error)));
  }
  int failed = 0;
  for (size_t index = 0; index < gpus.size(); ++index) {
    const c10::Device device(at::kCUDA, static_cast<c10::DeviceIndex>(index));
    print_fact(device.str(), gpus[index]);
    for (const GpuCheck& check : gpu_checks()) {
      try {
        check.run(device);
        print_fact("", c10::str(check.name, ": passed"));
      } catch (const std::exception& error) {
        print_fact("", c10::str(check.name, ": FAILED: ", message_of(error)));
        ++failed;
      }
    }
  }
  return failed;
}

}  // namespace

void run_doctor() {
  print_build_and_machine();
  std::cout << '\n';
  int failed = 0;
  for (const Kernel& tested : kernels::cpu::all_kernels()) failed += test_kernel(tested) ? 0 : 1;
  const int failed_on_gpus = test_gpus();
  TORCH_CHECK(failed == 0, "quip: every kernel must pass its test, got ", failed,
              " that did not; QUIP_KERNEL chooses another to run layers");
  TORCH_CHECK(failed_on_gpus == 0, "quip: every check of a GPU must pass, got ", failed_on_gpus,
              " that did not; please report them with all that is printed above");
}

}  // namespace quip::cli
