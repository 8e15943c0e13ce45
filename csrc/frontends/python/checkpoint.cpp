// The private operators through which Python writes, reads and checks checkpoints.
#include <torch/library.h>

#include <tuple>

#include "format/safetensors.h"
#include "format/shards.h"
#include "format/stack.h"

namespace quip::python {
namespace {

void write_checkpoint(const std::string& path, const std::vector<std::string>& names,
                      at::TensorList tensors) {
  format::Tensors named;
  for (size_t index = 0; index < names.size(); ++index) named[names[index]] = tensors.at(index);
  format::write_tensors(path, named);
}

std::tuple<std::vector<std::string>, std::vector<at::Tensor>> read_checkpoint(
    const std::string& path) {
  std::vector<std::string> names;
  std::vector<at::Tensor> tensors;
  for (const auto& [name, tensor] : format::read_checkpoint(path)) {
    names.push_back(name);
    tensors.push_back(tensor);
  }
  return {names, tensors};
}

/// With no tensors, it checks the header alone.
void check_layer_state(at::TensorList state, at::IntArrayRef header) {
  state.empty() ? format::check_header(header) : format::check_stored(state, header);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_write_checkpoint(str path, str[] names, Tensor[] tensors) -> ()", &write_checkpoint);
  m.def("_read_checkpoint(str path) -> (str[], Tensor[])", &read_checkpoint);
  m.def("_check_checkpoint(str path) -> ()", &format::check_file);
  m.def("_checksum(str name, Tensor tensor) -> int",
        [](const std::string& name, const at::Tensor& tensor) -> int64_t {
          return format::checksum(name, tensor);
        });
  m.def("_check_state(Tensor[] state, int[] header) -> ()", &check_layer_state);
}

}  // namespace quip::python
