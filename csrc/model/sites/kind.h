// The kinds of layer. A kind says what a layer does with its matrix, so that calibration and tuning
// need not know.
#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <memory>
#include <string>

#include "base/devices.h"
#include "ops/convolution.h"

namespace quip::model {

struct DenseMatrix {
  at::Tensor weight;  // (out_features, in_features), in any memory order
  at::Tensor bias;    // (out_features), or undefined

  DenseMatrix to(at::Device device) const { return {weight.to(device), moved_to(device, bias)}; }
};

/// What a quantized matrix can do, whether the kernels run it or it is being tuned.
struct MatrixOperations {
  /// From (..., in_features) to (..., out_features), bias included.
  std::function<at::Tensor(const at::Tensor& rows)> multiply;
  /// From indices (...) to the matrix's rows (..., in_features), in the dense weight's type.
  std::function<at::Tensor(const at::Tensor& indices)> look_up;
};

class Kind {
 public:
  virtual ~Kind() = default;

  /// Whether a call reads rows of the matrix by index.
  virtual bool looks_up() const { return false; }
  /// Whether the matrix is calibrated on this call's input.
  virtual bool is_observed() const { return !looks_up(); }
  /// Whether the caller wants the bare product, and so takes the bias off again.
  virtual bool is_bare() const { return false; }
  /// The vectors that a call multiplies by the matrix.
  virtual RowView input_rows(const at::Tensor& input) const { return {input}; }
  /// The dimension of a call's output that holds the features.
  virtual int64_t feature_dim(const at::Tensor& output) const { return output.dim() - 1; }

  virtual at::Tensor run_dense(const DenseMatrix& matrix, const at::Tensor& input) const = 0;
  virtual at::Tensor run_quantized(const MatrixOperations& matrix,
                                   const at::Tensor& input) const = 0;
};

/// "linear", "embedding", "bare" for a product without the bias, or "step" for a linear call inside
/// a recurrence.
std::shared_ptr<const Kind> kind_named(const std::string& name);
std::shared_ptr<const Kind> convolution_kind(ops::Window window);

}  // namespace quip::model
