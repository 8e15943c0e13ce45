// What a package calls. To the compiler each is an operator with only a shape. The package calls
// the C function of that name, with no dispatcher between; quip_torch/generation/package.py
// declares them.
#include <ATen/ATen.h>
#include <torch/library.h>

#include "base/handle.h"
#include "generation/pass.h"

namespace quip::generation {
namespace {

at::Tensor multiply_meta(const at::Tensor& /*handle*/, int64_t /*call*/, const at::Tensor& input,
                         int64_t features) {
  std::vector<c10::SymInt> sizes = input.sym_sizes().vec();
  sizes.back() = features;
  return at::empty_symint(sizes, input.options());
}

at::Tensor look_up_meta(const at::Tensor& /*handle*/, int64_t /*call*/, const at::Tensor& indices,
                        int64_t features) {
  std::vector<c10::SymInt> sizes = indices.sym_sizes().vec();
  sizes.emplace_back(features);
  return at::empty_symint(sizes, indices.options().dtype(at::kFloat));
}

at::Tensor gather_meta(const at::Tensor& /*handle*/, int64_t /*call*/, const at::Tensor& input,
                       const at::Tensor& experts, int64_t features) {
  std::vector<c10::SymInt> sizes = experts.sym_sizes().vec();
  sizes.emplace_back(features);
  return at::empty_symint(sizes, input.options());
}

/// AOTInductor's convention: a tensor is passed by its address, the caller deletes the result, and
/// zero means success.
template <typename Operation>
int32_t call_back(const at::Tensor* handle, at::Tensor** result, const Operation& operation) {
  Pass* pass = nullptr;
  try {
    pass = Handle<Pass*>::of(*handle, "pass");
    *result = new at::Tensor(operation(*pass));
    return 0;
  } catch (...) {
    if (pass != nullptr) pass->fail(std::current_exception());
    return 1;
  }
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_step_multiply(Tensor handle, int call, Tensor input, int features) -> Tensor");
  m.def("_step_look_up(Tensor handle, int call, Tensor indices, int features) -> Tensor");
  m.def(
      "_step_gather(Tensor handle, int call, Tensor input, Tensor experts, int features) -> "
      "Tensor");
  m.impl("_step_gather", c10::DispatchKey::Meta, TORCH_FN(gather_meta));
  m.impl("_step_multiply", c10::DispatchKey::Meta, TORCH_FN(multiply_meta));
  m.impl("_step_look_up", c10::DispatchKey::Meta, TORCH_FN(look_up_meta));
}

// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming): the compiler names them
extern "C" {

int32_t aoti_torch_cpu__step_multiply(at::Tensor* pass, int64_t call, at::Tensor* input,
                                      int64_t features, at::Tensor** result) {
  return call_back(pass, result, [&](Pass& own) { return own.multiply(call, *input, features); });
}

int32_t aoti_torch_cpu__step_look_up(at::Tensor* pass, int64_t call, at::Tensor* indices,
                                     int64_t features, at::Tensor** result) {
  return call_back(pass, result, [&](Pass& own) { return own.look_up(call, *indices, features); });
}

int32_t aoti_torch_cpu__step_gather(at::Tensor* pass, int64_t call, at::Tensor* input,
                                    at::Tensor* experts, int64_t features, at::Tensor** result) {
  return call_back(pass, result,
                   [&](Pass& own) { return own.gather(call, *input, *experts, features); });
}
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)

}  // namespace quip::generation
