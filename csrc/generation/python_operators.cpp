// The private operators through which Python runs a compiled step.
#include <torch/library.h>

#include "base/handle.h"
#include "generation/batch.h"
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

at::Tensor start_batch(const at::Tensor& step, at::TensorList states, at::IntArrayRef lengths,
                       bool records) {
  at::Tensor handle = Handle<Batch>::make(Handle<SharedStep>::of(step, "step"), lengths.size());
  for (int64_t row = 0; row < std::ssize(lengths); ++row) {
    Text& text = Handle<Batch>::of(handle, "batch").text(row);
    if (lengths[row] > 0) text.resume(states, row, lengths[row]);
    if (records) text.record();
  }
  return handle;
}

at::Tensor append_tokens(const at::Tensor& batch, at::IntArrayRef tokens, at::IntArrayRef counts) {
  return Handle<Batch>::of(batch, "batch").append(tokens, counts);
}

std::vector<at::Tensor> recorded_states(const at::Tensor& batch, int64_t text) {
  return Handle<Batch>::of(batch, "batch").text(text).recorded();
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
  m.def("_start_batch(Tensor step, Tensor[] states, int[] lengths, bool records) -> Tensor",
        &start_batch);
  m.def("_append_tokens(Tensor batch, int[] tokens, int[] counts) -> Tensor", &append_tokens);
  m.def("_recorded_states(Tensor batch, int text) -> Tensor[]", &recorded_states);
  m.def(
      "_sample(Tensor scores, float draw, float temperature=1., int top_k=0, float top_p=1., "
      "float min_p=0.) -> int",
      &sample_token);
}

}  // namespace quip::generation
