#include <ATen/ATen.h>
#include <quip/ops.h>

#include "bench/harness.h"
#include "bench/parts.h"

namespace quip::bench {
namespace {

/// Rounding a 4096 x 4096 matrix, beside a product of that size.
void add_rounding() {
  static constexpr int64_t kSize = 4096;
  add("rounding", "product", [](int64_t /*batch*/) {
    return loop([matrix = at::randn({kSize, kSize})] { at::mm(matrix, matrix); });
  });
  add("rounding", "ldlq", [](int64_t /*batch*/) {
    const at::Tensor hessian = at::cov(at::randn({kSize, 2 * kSize}));
    return loop([=, weight = 3 * at::rand({kSize, kSize})] { ldlq(weight, hessian, /*bits=*/2); });
  });
  add("rounding", "layer", [](int64_t /*batch*/) {
    const at::Tensor weight = at::randn({kSize, kSize});
    // Few tokens, so that the time is the rounding's and not that of summing the Hessian.
    const at::Tensor inputs = at::randn({1024, kSize});
    return loop([=] { quantize_linear(weight, {}, inputs, Options().bits(2)); });
  });
}

void add_cpu_benchmarks() {
  benchmark::AddCustomContext("kernel", kernel());
  add_layers();
  add_generation();
  add_modules();
  add_rounding();
}

}  // namespace
}  // namespace quip::bench

int main(int argc, char** argv) {
  return quip::bench::run(argc, argv, quip::bench::add_cpu_benchmarks);
}
