#include <ATen/ATen.h>
#include <quip/ops.h>

#include "bench/parts.h"
#include "rounding/method.h"

namespace quip::bench {

void time_rounding() {
  constexpr int64_t kSize = 4096;
  constexpr int64_t kBits = 2;
  constexpr double kSeconds = 8;
  const at::Tensor weight = at::randn({kSize, kSize});
  const at::Tensor on_grid = at::rand({kSize, kSize}) * 3;
  const at::Tensor hessian = at::cov(at::randn({kSize, 2 * kSize}));
  const rounding::Moments inputs{
      .tokens = 2 * kSize, .mean = at::zeros({kSize}), .covariance = hessian};
  const Recipe recipe = resolve({}, kBits);

  Heat heat;
  heat.add("product", kSize, {[&] { at::mm(weight, hessian); }, kSeconds / 2});
  heat.add("ldlq", kSize, {[&] { ldlq(on_grid, hessian, kBits); }, kSeconds});
  heat.add("layer", kSize,
           {[&] { rounding::quantize(weight, {}, inputs, recipe, 0); }, 2 * kSeconds});
  heat.run();
}

}  // namespace quip::bench
