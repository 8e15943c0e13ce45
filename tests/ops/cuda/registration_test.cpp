// What holds of a CUDA build on any machine, with or without a GPU or its driver.
#include <ATen/core/dispatch/Dispatcher.h>
#include <gtest/gtest.h>

#include <set>
#include <stdexcept>
#include <string>

#include "kernels/cuda/cuda.h"

namespace quip {
namespace {

bool has_kernel(const c10::OperatorName& name, c10::DispatchKey key) {
  const auto handle = c10::Dispatcher::singleton().findOp(name);
  return handle && handle->hasKernelForDispatchKey(key);
}

TEST(CudaRegistration, EveryOperatorWithACpuKernelHasOneForCuda) {
  std::set<std::string> on_cuda;
  for (const c10::OperatorName& name : c10::Dispatcher::singleton().getAllOpNames()) {
    if (!name.name.starts_with("quip::") || !has_kernel(name, c10::DispatchKey::CPU)) continue;
    EXPECT_TRUE(has_kernel(name, c10::DispatchKey::CUDA)) << name.name;
    on_cuda.insert(name.name);
  }
  for (const std::string name :
       {"linear", "ldlq", "kronecker", "dequantize", "embedding", "pack", "unpack",
        "quantize_linear", "_decode", "_round_columns", "_round_trellis", "_release_workspaces"}) {
    EXPECT_TRUE(on_cuda.contains("quip::" + name)) << name;
  }
  EXPECT_TRUE(has_kernel({"quip::_linear_siblings", ""}, c10::DispatchKey::CUDA));
}

TEST(CudaRegistration, ARuntimeFailureIsAnException) {
  try {
    kernels::cuda::device_limits(1'000'000);
    FAIL() << "a device that does not exist has limits";
  } catch (const std::runtime_error& error) {
    EXPECT_TRUE(
        std::string(error.what()).starts_with("quip: CUDA could not read a device attribute: "))
        << error.what();
  }
}

}  // namespace
}  // namespace quip
