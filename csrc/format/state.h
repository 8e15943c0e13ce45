// The stored form of a layer: how it is written, checked and read.
#pragma once

#include <quip/layer_state.h>

#include <array>
#include <span>
#include <vector>

#include "format/header.h"
#include "kernels/layer.h"
#include "rounding/quantized_matrix.h"

namespace quip::format {

/// The type in which an entry is written.
at::ScalarType stored_type(LayerState::Entry entry);
/// Converts everything but the codes to its stored type. The codes are shared, not copied.
LayerState store(const rounding::QuantizedMatrix& matrix);
/// Transforms of the sizes that `recipe` would give a matrix, but not the values.
rounding::Transforms outline_of(int64_t rows, int64_t columns, bool has_bias, const Recipe& recipe);
/// What a layer of so many bands stores beside its codes.
LayerState without_codes(const rounding::Transforms& transforms, size_t bands = 1);
/// Checks a state, and converts it back.
rounding::QuantizedMatrix restore(at::TensorList state, at::IntArrayRef header);

/// Checks only that the state has all its tensors.
void check_entry_count(at::TensorList state);
/// Checks the header, and the size, type and device of each tensor. It reads no tensor's content.
kernels::Layer check_state(at::TensorList state, at::IntArrayRef header);

/// Everything but the codes, in float32. `layer` is check_state's result.
rounding::Transforms read_transforms(at::TensorList state, const kernels::Layer& layer);

/// In bytes. The kernels need their arrays aligned to it.
inline constexpr uintptr_t kWidestLoad = 16;

/// A checked state as pointers. Tensors that are strided, misaligned or cast to another
/// type are copied, and the view keeps the copies alive.
class KernelView {
 public:
  KernelView(at::TensorList state, at::IntArrayRef header);
  /// Of a banded state, a kernel can run only the bands.
  const kernels::Layer& layer() const { return layer_; }
  std::span<const kernels::Layer> bands() const {
    return bands_.empty() ? std::span(&layer_, 1) : std::span(bands_);
  }

 private:
  template <typename T>
  const T* pointer(at::TensorList state, LayerState::Entry entry, at::ScalarType type);

  kernels::Layer layer_;
  std::vector<kernels::Layer> bands_;
  std::array<at::Tensor, LayerState::kEntryCount> copies_;
};

}  // namespace quip::format
