#include "rounding/ldlq.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <quip/ops.h>
#include <quip/options.h>

#include "base/checks.h"
#include "base/exact_math.h"
#include "ops/registration.h"
#include "options/codings.h"
#include "rounding/codebooks/grid.h"

namespace quip {
namespace ops {
namespace {

at::Tensor ldlq_meta(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits) {
  check_bits(bits, "bits");
  check_real(weight, "weight");
  check_matrix(weight, "weight");
  check_real(hessian, "hessian");
  check_same_device(hessian, "hessian", weight, "weight");
  const c10::SymInt columns = weight.sym_size(1);
  TORCH_CHECK_VALUE(
      hessian.dim() == 2 && hessian.sym_size(0) == columns && hessian.sym_size(1) == columns,
      "quip: hessian must be ", columns, " x ", columns, " for a weight of shape ",
      weight.sym_sizes(), ", got shape ", hessian.sym_sizes());
  return at::empty_symint(weight.sym_sizes(), weight.options().dtype(at::kByte));
}

/// Between the standard's optional type and torch's, which differ before torch 2.
template <typename To, typename From>
To converted(const From& value) {
  return value ? To(*value) : To();  // NOLINT(bugprone-optional-value-conversion)
}

Options options_of(int64_t bits, std::string rounding, const Optional<int64_t>& greedy_passes,
                   const Optional<double>& clamp_slack, int64_t seed) {
  Options options =
      Options().bits(static_cast<double>(bits)).rounding(std::move(rounding)).seed(seed);
  options.greedy_passes() = converted<std::optional<int64_t>>(greedy_passes);
  options.clamp_slack() = converted<std::optional<double>>(clamp_slack);
  options.validate();
  return options;
}

at::Tensor round_by(const at::Tensor& weight, const at::Tensor& hessian, const Options& options) {
  const Recipe recipe = resolve_alone(options);
  at::Tensor codes = ldlq_meta(weight, hessian, recipe.bits);
  if (codes.numel() == 0) return codes;
  const ExactMath exact;
  TORCH_CHECK_VALUE(all_finite(weight), "quip: weight must be finite, got inf or NaN");
  rounding::check_hessian(hessian);
  const at::Tensor precise = hessian.to(at::kDouble);
  const auto factorization = rounding::Factorization::of(precise);
  TORCH_CHECK_VALUE(factorization.has_value(),
                    "quip: hessian must be positive definite, got one that is singular or "
                    "indefinite; add damping to its diagonal");
  const rounding::GridEncoder encoder(precise, *factorization, recipe,
                                      at::detail::createCPUGenerator(options.seed()));
  const at::Tensor columns = weight.t().contiguous().to(at::kDouble);
  return codes.copy_(encoder.levels(columns).to(at::kByte).t());
}

at::Tensor ldlq_anywhere(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits) {
  return round_by(weight, hessian, Options().bits(static_cast<double>(bits)).codebook("grid"));
}

at::Tensor round_to_grid_anywhere(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits,
                                  std::string rounding, Optional<int64_t> greedy_passes,
                                  Optional<double> clamp_slack, int64_t seed) {
  return round_by(weight, hessian,
                  options_of(bits, std::move(rounding), greedy_passes, clamp_slack, seed));
}

at::Tensor round_to_grid_meta(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits,
                              std::string rounding, Optional<int64_t> greedy_passes,
                              Optional<double> clamp_slack, int64_t seed) {
  options_of(bits, std::move(rounding), greedy_passes, clamp_slack, seed);
  return ldlq_meta(weight, hessian, bits);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("ldlq(Tensor weight, Tensor hessian, int bits) -> Tensor");
  register_on_devices(m, "ldlq", TORCH_FN(ldlq_anywhere));
  m.impl("ldlq", c10::DispatchKey::Meta, TORCH_FN(ldlq_meta));
  register_without_gradient(m, "ldlq");

  m.def(
      "round_to_grid(Tensor weight, Tensor hessian, int bits, str rounding=\"ldlq\", *, "
      "int? greedy_passes=None, float? clamp_slack=None, int seed=0) -> Tensor");
  register_on_devices(m, "round_to_grid", TORCH_FN(round_to_grid_anywhere));
  m.impl("round_to_grid", c10::DispatchKey::Meta, TORCH_FN(round_to_grid_meta));
  register_without_gradient(m, "round_to_grid");
}

}  // namespace ops

at::Tensor ldlq(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits) {
  static const auto op = ops::find_operator<decltype(ldlq)>("quip::ldlq");
  return op.call(weight, hessian, bits);
}

at::Tensor round_to_grid(const at::Tensor& weight, const at::Tensor& hessian,
                         const Options& options) {
  static const auto op =
      ops::find_operator<decltype(ops::round_to_grid_anywhere)>("quip::round_to_grid");
  const int64_t bits = resolve_alone(options).bits;

  return op.call(weight, hessian, bits, options.rounding().value_or("ldlq"),
                 ops::converted<Optional<int64_t>>(options.greedy_passes()),
                 ops::converted<Optional<double>>(options.clamp_slack()), options.seed());
}

}  // namespace quip
