// Lets Python run whole models on the shim. While it is on, CPU tensors take the CUDA kernels.
#include <torch/library.h>

#include <memory>

#include "ops/cuda/layers.h"
#include "tests/kernels/cuda/shim.h"

namespace quip::testing {
namespace {

namespace shim = kernels::cuda::shim;

at::Tensor siblings(const at::Tensor& input, at::TensorList states, at::IntArrayRef headers,
                    at::IntArrayRef header_sizes) {
  return ops::cuda::run_linear({input, states, headers, header_sizes}, {shim::device().limits});
}

at::Tensor linear(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  return siblings(input, state, header, {std::ssize(header)});
}

at::Tensor gather(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                  at::IntArrayRef header) {
  return ops::cuda::run_gather(input, experts, state, header, {shim::device().limits},
                               /*may_wait=*/true);
}

at::Tensor embedding(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  return ops::cuda::run_look_up({state, header}, indices, {shim::device().limits});
}

void turn(bool on) {
  static std::unique_ptr<torch::Library> library;
  library.reset();
  if (!on) return;
  // Enough that a block has room for the sums of its share of a real vocabulary.
  shim::device().limits.multiprocessors = 8;
  library = std::make_unique<torch::Library>(torch::Library::IMPL, "quip", c10::DispatchKey::CPU,
                                             __FILE__, __LINE__);
  library->impl("linear", TORCH_FN(linear));
  library->impl("_linear_siblings", TORCH_FN(siblings));
  library->impl("gather_linear", TORCH_FN(gather));
  library->impl("embedding", TORCH_FN(embedding));
}

}  // namespace

TORCH_LIBRARY(shim, m) {
  m.def("turn", &turn);
  m.def("launches", []() -> int64_t { return shim::device().launches; });
}

}  // namespace quip::testing
