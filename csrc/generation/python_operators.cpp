// The private operators through which Python runs a compiled step.
#include <quip/compat.h>
#include <torch/library.h>

#include "base/handle.h"
#include "generation/batch.h"
#include "generation/encoder.h"
#include "generation/sampling.h"

namespace quip::generation {
namespace {

using SharedStep = std::shared_ptr<const Step>;

at::Tensor load_step(const std::string& folder, const std::vector<std::string>& names,
                     at::TensorList tensors) {
  format::Tensors named;
  for (size_t index = 0; index < names.size(); ++index) named[names[index]] = tensors.at(index);
  return Handle<SharedStep>::make(std::make_shared<Step>(folder, named));
}

at::Tensor bind_step(const at::Tensor& step) {
  return Handle<BoundStep>::make(Handle<SharedStep>::of(step, "step"));
}

at::Tensor start_text(const at::Tensor& step, at::TensorList states, int64_t row, int64_t length,
                      int64_t position) {
  Text text(Handle<SharedStep>::of(step, "step"));
  if (length > 0) text.resume(states, row, length);
  text.position = position;
  return Handle<Text>::make(std::move(text));
}

at::Tensor copy_text(const at::Tensor& text) {
  return Handle<Text>::make(Handle<Text>::of(text, "text"));
}

std::vector<at::Tensor> text_states(const at::Tensor& text, int64_t count) {
  return Handle<Text>::of(text, "text").tensors(count);
}

at::Tensor append_tokens(const at::Tensor& bound, at::TensorList handles, at::IntArrayRef tokens,
                         at::IntArrayRef counts) {
  std::vector<Text*> texts;
  for (const at::Tensor& handle : handles) texts.push_back(&Handle<Text>::of(handle, "text"));
  return append(Handle<BoundStep>::of(bound, "bound"), texts, tokens, counts);
}

std::vector<at::Tensor> encode_tokens(const at::Tensor& step, const at::Tensor& tokens,
                                      const Optional<at::Tensor>& mask,
                                      const Optional<at::Tensor>& token_types, int64_t lanes) {
  return encode(BoundStep(Handle<SharedStep>::of(step, "step")),
                {tokens, mask.value_or(at::Tensor()), token_types.value_or(at::Tensor())}, lanes);
}

int64_t sample_token(const at::Tensor& scores, double draw, double temperature, int64_t top_k,
                     double top_p, double min_p) {
  return sample(scores, {temperature, top_k, top_p, min_p}, draw);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_versions() -> str", &versions);
  m.def("_cpu_features() -> str[]", &cpu_features);
  m.def("_load_package(str path) -> Tensor",
        [](const std::string& path) { return Handle<Package>::make(load_package(path)); });
  m.def("_load_step(str folder, str[] names, Tensor[] tensors) -> Tensor", &load_step);
  m.def("_bind_step(Tensor step) -> Tensor", &bind_step);
  m.def("_start_text(Tensor step, Tensor[] states, int row, int length, int position) -> Tensor",
        &start_text);
  m.def("_copy_text(Tensor text) -> Tensor", &copy_text);
  m.def("_text_states(Tensor text, int count) -> Tensor[]", &text_states);
  m.def("_append_tokens(Tensor bound, Tensor[] texts, int[] tokens, int[] counts) -> Tensor",
        &append_tokens);
  m.def(
      "_encode(Tensor step, Tensor tokens, Tensor? mask, Tensor? token_types, int lanes) -> "
      "Tensor[]",
      &encode_tokens);
  m.def(
      "_sample(Tensor scores, float draw, float temperature=1., int top_k=0, float top_p=1., "
      "float min_p=0.) -> int",
      &sample_token);
}

}  // namespace quip::generation
