#include "ops/kernel.h"

#include <pthread.h>
#include <quip/ops.h>
#include <quip/version.h>
#include <torch/library.h>
#include <torch/version.h>

#include <cstdlib>
#include <string>

#include "base/openmp.h"

namespace quip {
namespace ops {

constexpr std::string_view kReferenceKernel = "reference";

const kernels::cpu::Kernel* find_kernel(std::string_view name) {
  std::string choices;
  for (const kernels::cpu::Kernel& kernel : kernels::cpu::all_kernels()) {
    if (!kernel.supported()) continue;
    if (name.empty() || name == kernel.name) return &kernel;
    choices.append(kernel.name).append(", ");
  }
  TORCH_CHECK_VALUE(name == kReferenceKernel,
                    "quip: QUIP_KERNEL must name a kernel that this CPU runs (", choices,
                    kReferenceKernel, "), got '", name, "'");
  return nullptr;
}

const kernels::cpu::Kernel* chosen_kernel() {
  static const kernels::cpu::Kernel* const chosen = [] {
    const char* name = std::getenv("QUIP_KERNEL");
    return find_kernel(name == nullptr ? "" : name);
  }();
  return chosen;
}

// A forked child would wait for ever for its parent's team of threads. Small dense layers hide that
// by running serially, where a quantized one does not.
[[maybe_unused]] const int kAtFork = pthread_atfork(release_thread_team, nullptr, nullptr);

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("kernel() -> str", &quip::kernel);
  // While two teams outnumber the cores, GNU OpenMP's threads sleep between operators, and a small
  // model runs at a quarter of its speed. So a thread calls this if another may generate next.
  m.def("_release_thread_team() -> ()", &release_thread_team);
}

}  // namespace ops

std::string kernel() {
  const kernels::cpu::Kernel* chosen = ops::chosen_kernel();
  return std::string(chosen == nullptr ? ops::kReferenceKernel : chosen->name);
}

const char* version() { return QUIP_VERSION; }

// The Python package looks for this text in the file, before it lets the loader open it.
extern const char kTorchStamp[] = "quip is built for torch " TORCH_VERSION;

}  // namespace quip
