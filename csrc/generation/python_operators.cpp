// The private operators through which Python runs a compiled step.
#include <torch/library.h>

#include "base/handle.h"
#include "generation/sampling.h"
#include "generation/sequence.h"

namespace quip::generation {
namespace {

using SharedStep = std::shared_ptr<const Step>;

at::Tensor load_step(const std::string& folder, const std::vector<std::string>& names,
                     at::TensorList tensors) {
  format::Tensors named;
  for (size_t index = 0; index < names.size(); ++index) named[names[index]] = tensors.at(index);
  return Handle<SharedStep>::make(std::make_shared<Step>(folder, named));
}

at::Tensor start_sequence(const at::Tensor& step, at::TensorList states, int64_t length,
                          bool records) {
  at::Tensor handle = Handle<Sequence>::make(Handle<SharedStep>::of(step, "step"));
  Sequence& sequence = Handle<Sequence>::of(handle, "sequence");
  if (length > 0) sequence.resume(states, length);
  if (records) sequence.record();
  return handle;
}

at::Tensor append_tokens(const at::Tensor& sequence, at::IntArrayRef tokens) {
  return Handle<Sequence>::of(sequence, "sequence").append(tokens);
}

std::vector<at::Tensor> recorded_states(const at::Tensor& sequence) {
  return Handle<Sequence>::of(sequence, "sequence").recorded();
}

int64_t sample_token(const at::Tensor& scores, double draw, double temperature, int64_t top_k,
                     double top_p, double min_p) {
  return sample(scores, {temperature, top_k, top_p, min_p}, draw);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_machine() -> str", &machine);
  m.def("_load_package(str path) -> Tensor",
        [](const std::string& path) { return Handle<Package>::make(load_package(path)); });
  m.def("_load_step(str folder, str[] names, Tensor[] tensors) -> Tensor", &load_step);
  m.def("_start_sequence(Tensor step, Tensor[] states, int length, bool records) -> Tensor",
        &start_sequence);
  m.def("_append_tokens(Tensor sequence, int[] tokens) -> Tensor", &append_tokens);
  m.def("_recorded_states(Tensor sequence) -> Tensor[]", &recorded_states);
  m.def(
      "_sample(Tensor scores, float draw, float temperature=1., int top_k=0, float top_p=1., "
      "float min_p=0.) -> int",
      &sample_token);
}

}  // namespace quip::generation
