#include <ATen/ATen.h>
#include <quip/ops.h>
#include <quip/options.h>

#include <string>
#include <type_traits>

#include "base/checks.h"
#include "base/exact_math.h"
#include "format/state.h"
#include "ops/registration.h"
#include "options/table.h"
#include "rounding/method.h"

namespace quip {
namespace {

rounding::Result quantize_checked(const at::Tensor& weight, const Optional<at::Tensor>& bias,
                                  const at::Tensor& inputs, const Options& options) {
  const Recipe recipe = resolve_alone(options);
  const ExactMath exact;
  check_real(weight, "weight");
  check_matrix(weight, "weight");
  const at::Tensor offset = bias.value_or(at::Tensor());
  rounding::check_layer(weight, offset);
  check_real(inputs, "inputs");
  check_last_size(inputs, "inputs", weight.size(1));
  check_same_device(inputs, "inputs", weight, "weight");
  TORCH_CHECK_VALUE(inputs.numel() > 0, "quip: inputs must hold at least one row, got shape ",
                    inputs.sizes());
  TORCH_CHECK_VALUE(all_finite(inputs), "quip: inputs must be finite, got inf or NaN");

  // Refuses too few factors before the inputs are summed, which may take many gigabytes.
  rounding::factor_sizes(weight.size(1), recipe.input_factors(), recipe.factor_count);
  rounding::factor_sizes(weight.size(0), recipe.output_factors(), recipe.factor_count);

  rounding::Statistics statistics;
  statistics.add(inputs.reshape({-1, weight.size(1)}));
  return rounding::quantize(weight, offset, std::move(statistics).finish(), recipe, options.seed());
}

}  // namespace

LayerState quantize_linear(const at::Tensor& weight, const Optional<at::Tensor>& bias,
                           const at::Tensor& inputs, const Options& options) {
  return format::store(
      quantize_checked(weight, bias, inputs, Options(options).diagnostics(false)).matrix);
}

Diagnostics diagnose(const at::Tensor& weight, const at::Tensor& inputs, const Options& options) {
  return quantize_checked(weight, {}, inputs, Options(options).diagnostics(true))
      .diagnostics.value_or(Diagnostics());
}

namespace ops {
namespace {

/// Calls `visit(name, field)` for each option that the operators take by keyword, in their order.
template <typename Visit>
void for_each_keyword(Options& options, const Visit& visit) {
  for_each_option(options, [&](const OptionRow& row, auto& field) {
    if (row.scope != Scope::kLayer) return;
    if constexpr (requires { field.has_value(); }) {
      visit(row.name, field);
    } else {
      TORCH_INTERNAL_ASSERT(false, "the field of the option ", row.name, " must be optional");
    }
  });
}

template <typename T>
const char* schema_type() {
  if (std::is_same_v<T, bool>) return "bool";
  if (std::is_same_v<T, int64_t>) return "int";
  return std::is_same_v<T, double> ? "float" : "str";
}

/// The arguments that end both operators' schemas.
std::string option_arguments() {
  std::string text = R"(int bits=2, str recipe="default", int seed=0, *)";
  Options options;
  for_each_keyword(options, [&]<typename T>(const char* name, const std::optional<T>&) {
    text += c10::str(", ", schema_type<T>(), "? ", name, "=None");
  });
  return text;
}

/// The table decides how many arguments there are, so these operators read them from the stack.
std::vector<c10::IValue> pop_arguments(const c10::OperatorHandle& op, torch::jit::Stack& stack) {
  return torch::jit::pop(stack, op.schema().arguments().size());
}

Options read_options(c10::ArrayRef<c10::IValue> arguments) {
  const c10::IValue* next = arguments.begin();
  Options options;
  options.bits(static_cast<double>(next++->toInt()));
  options.recipe(next++->toStringRef());
  options.seed(next++->toInt());
  for_each_keyword(options, [&]<typename T>(const char*, std::optional<T>& field) {
    if (!next->isNone()) field = next->to<T>();
    ++next;
  });
  return options;
}

void quantize_linear_boxed(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::vector<c10::IValue> arguments = pop_arguments(op, *stack);
  const LayerState state = quantize_linear(
      arguments[0].toTensor(), arguments[1].toOptional<at::Tensor>(), arguments[2].toTensor(),
      read_options(c10::ArrayRef<c10::IValue>(arguments).slice(3)));
  torch::jit::push(*stack, state.tensors, state.header);
}

void diagnose_boxed(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::vector<c10::IValue> arguments = pop_arguments(op, *stack);
  const Diagnostics diagnostics =
      diagnose(arguments[0].toTensor(), arguments[1].toTensor(),
               read_options(c10::ArrayRef<c10::IValue>(arguments).slice(2)));
  c10::Dict<std::string, at::Tensor> fields;
  for (const auto& [name, value] : diagnostics.scalars()) {
    fields.insert(name, at::scalar_tensor(value, at::kDouble));
  }
  fields.insert("spectrum", at::tensor(diagnostics.spectrum, at::kDouble));
  torch::jit::push(*stack, std::move(fields));
}

template <c10::KernelFunction::BoxedKernelFunction* Function>
void define_with_options(torch::Library& library, const char* name, const char* tensors,
                         const char* result) {
  library.def(c10::str(name, "(", tensors, ", ", option_arguments(), ") -> ", result).c_str());
  for (const c10::DispatchKey device : {c10::DispatchKey::CPU, c10::DispatchKey::CUDA}) {
    if (device == c10::DispatchKey::CUDA && refuse_cuda_if_not_built(library, name)) continue;
    library.impl(name, device, torch::CppFunction::makeFromBoxedFunction<Function>());
  }
  register_without_gradient(library, name);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  define_with_options<quantize_linear_boxed>(
      m, "quantize_linear", "Tensor weight, Tensor? bias, Tensor inputs", "(Tensor[], int[])");
  define_with_options<diagnose_boxed>(m, "diagnose", "Tensor weight, Tensor inputs",
                                      "Dict(str, Tensor)");
}

}  // namespace ops
}  // namespace quip
