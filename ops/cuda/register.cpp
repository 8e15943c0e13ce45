// The CUDA kernels of the operators that work on pointers. The others are made of ATen operators
// and of these, and are registered for CUDA where they are defined.
#include <ATen/ATen.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <torch/library.h>

#include <map>

#include "base/checks.h"
#include "ops/cuda/layers.h"
#include "ops/embedding.h"
#include "ops/pack.h"
#include "ops/round_columns.h"
#include "ops/round_trellis.h"
#include "options/codings.h"

namespace quip::ops::cuda {
namespace {

/// Makes a tensor's device the current one while it lives, and names that device's current stream.
class OnDeviceOf {
 public:
  explicit OnDeviceOf(const at::Tensor& tensor) : guard_(tensor.device()) {}

  kernels::cuda::Stream stream() const { return c10::cuda::getCurrentCUDAStream().stream(); }

  /// Only a device that is used is asked for its limits, since that starts its context.
  Device device() const {
    thread_local std::map<int, kernels::cuda::DeviceLimits> known;
    const int index = guard_.current_device().index();  // NOLINT(bugprone-signed-char-misuse)
    if (!known.contains(index)) known[index] = kernels::cuda::device_limits(index);
    return {known[index], stream()};
  }

 private:
  c10::cuda::CUDAGuard guard_;
};

/// The shared checks let an empty entry be anywhere, and one on a GPU is enough to get here.
void check_on_gpu(const at::Tensor& tensor, const char* name, at::TensorList states) {
  for (size_t i = 0; !tensor.is_cuda() && i < states.size(); ++i) {
    check_same_device(states[i], LayerState::kNames.at(i % LayerState::kEntryCount), tensor, name);
  }
}

at::Tensor siblings_cuda(const at::Tensor& input, at::TensorList states, at::IntArrayRef headers,
                         at::IntArrayRef header_sizes) {
  const LinearCall call(input, states, headers, header_sizes);
  check_on_gpu(input, "input", states);
  return run_linear(call, OnDeviceOf(input).device());
}

at::Tensor linear_cuda(const at::Tensor& input, at::TensorList state, at::IntArrayRef header) {
  return siblings_cuda(input, state, header, {std::ssize(header)});
}

at::Tensor gather_cuda(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                       at::IntArrayRef header) {
  format::check_entry_count(state);
  check_same_device(input, "input", state[LayerState::kCodes], "codes");
  check_same_device(experts, "experts", input, "input");
  check_on_gpu(input, "input", state);
  const OnDeviceOf on_device(input);
  return run_gather(input, experts, state, header, on_device.device(),
                    /*may_wait=*/!kernels::cuda::is_capturing(on_device.stream()));
}

at::Tensor embedding_cuda(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  const format::KernelView view(state, header);
  check_same_device(indices, "indices", state[LayerState::kCodes], "codes");
  check_on_gpu(indices, "indices", state);
  const bool fits =
      !view.layer().mixes_outputs() && view.bands().size() <= kernels::cuda::kMaxLayers;
  if (!fits) return embedding_unfused(indices, state, header);
  return run_look_up(view, indices, OnDeviceOf(indices).device());
}

at::Tensor pack_cuda(const at::Tensor& codes, int64_t bits) {
  at::Tensor packed = empty_packed(codes, bits);
  const OnDeviceOf device(codes);
  kernels::cuda::pack(codes.contiguous().data_ptr<uint8_t>(), codes.size(0), codes.size(1),
                      static_cast<int>(bits), packed.data_ptr<uint8_t>(), device.stream());
  return packed;
}

at::Tensor decode_cuda(const at::Tensor& packed, int64_t codebook, int64_t rows, int64_t columns) {
  at::Tensor levels = empty_unpacked(packed, rows, columns);
  const OnDeviceOf device(packed);
  // The kernel reads whole words, and a view may begin inside one.
  const at::Tensor aligned = packed.storage_offset() % 4 == 0
                                 ? packed.contiguous()
                                 : packed.clone(at::MemoryFormat::Contiguous);
  kernels::cuda::decode(find_coding(static_cast<Codebook>(codebook), packed.size(2)),
                        aligned.data_ptr<uint8_t>(), rows, columns, levels.data_ptr<uint8_t>(),
                        device.stream());
  return levels;
}

template <typename T>
void round_columns_as(const at::Tensor& target, const at::Tensor& error, const at::Tensor& feedback,
                      int64_t bits) {
  const auto block = column_block<T>(target, error, feedback, bits);
  TORCH_CHECK_VALUE(block.columns <= kernels::cuda::kMaxBlockColumns,
                    "quip: on CUDA, target must hold at most ", kernels::cuda::kMaxBlockColumns,
                    " columns, got ", block.columns);
  const OnDeviceOf device(target);
  kernels::cuda::round_columns(block, device.stream());
}

void round_columns_cuda(const at::Tensor& target, const at::Tensor& error,
                        const at::Tensor& feedback, int64_t bits) {
  const auto round =
      target.scalar_type() == at::kDouble ? round_columns_as<double> : round_columns_as<float>;
  round(target, error, feedback, bits);
}

void round_trellis_cuda(const at::Tensor& target, const at::Tensor& nibbles,
                        const at::Tensor& weight, const at::Tensor& feedback,
                        const at::Tensor& variances, int64_t bits) {
  const auto block = trellis_block(target, nibbles, weight, feedback, variances, bits);
  const OnDeviceOf device(target);
  kernels::cuda::round_trellis(block, device.stream());
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) { m.def("_gpus() -> str[]", &kernels::cuda::describe_devices); }

TORCH_LIBRARY_IMPL(quip, CUDA, m) {
  m.impl("linear", TORCH_FN(linear_cuda));
  m.impl("_linear_siblings", TORCH_FN(siblings_cuda));
  m.impl("gather_linear", TORCH_FN(gather_cuda));
  m.impl("embedding", TORCH_FN(embedding_cuda));
  m.impl("pack", TORCH_FN(pack_cuda));
  m.impl("_decode", TORCH_FN(decode_cuda));
  m.impl("_round_columns", TORCH_FN(round_columns_cuda));
  m.impl("_round_trellis", TORCH_FN(round_trellis_cuda));
}

}  // namespace quip::ops::cuda
