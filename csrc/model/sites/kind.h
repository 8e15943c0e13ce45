// The kinds of layer, for all front ends. A Role says what a matrix is to its model, and a Kind
// what one call does with it, so that calibration and tuning need not know.
#pragma once

#include <ATen/core/Tensor.h>

#include <array>
#include <functional>
#include <memory>
#include <string>

#include "base/devices.h"
#include "ops/convolution.h"

namespace quip::model {

enum class Role {
  kLinear,
  /// An embedding's table or a plain parameter. It becomes kLinear if a call multiplies by it.
  kTable,
  kConvolution,
  kRecurrent,
  /// A mixture's experts: a matrix for each, in one tensor.
  kStack,
};

struct RoleFacts {
  Role role;
  const char* name;
  /// The operator that runs it once it is quantized, and which of its arguments is the state.
  const char* runs_as;
  size_t state_argument;
  /// Whether it is quantized only under layers="all".
  bool is_extra;
};

inline constexpr std::array<RoleFacts, 5> kRoles = {{
    {Role::kLinear, "linear", "quip::linear", 1, false},
    {Role::kTable, "embedding", "quip::embedding", 1, true},
    {Role::kConvolution, "convolution", "quip::convolution", 1, true},
    {Role::kRecurrent, "recurrent", "quip::recurrent", 3, true},
    {Role::kStack, "stack", "quip::gather_linear", 2, false},
}};

inline const RoleFacts& facts_of(Role role) { return kRoles.at(static_cast<size_t>(role)); }
Role role_named(const std::string& name);

/// A stack has a matrix for each expert, and no bias.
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
  /// For a stack, as quip::gather_linear.
  std::function<at::Tensor(const at::Tensor& input, const at::Tensor& experts)> gather;
};

/// Where a call of a stack sends its rows. A slot is one token's use of one expert.
struct Routing {
  /// (tokens, slots). It is (rows) if the model has sorted those, and their tokens are unknown.
  at::Tensor experts;
  /// Of the same shape, or undefined: how much each slot's output counts.
  at::Tensor weights;

  bool knows_tokens() const { return experts.dim() == 2; }
  bool has_row_for_each_slot(const at::Tensor& input) const { return input.dim() > experts.dim(); }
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
  /// Null unless the call is of a stack.
  virtual const Routing* routing() const { return nullptr; }
  /// The vectors that a call multiplies by the matrix. For a stack, each token's lie side by side.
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
std::shared_ptr<const Kind> stack_kind(Routing routing);

}  // namespace quip::model
