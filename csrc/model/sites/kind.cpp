#include "model/sites/kind.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <map>

#include "base/bands.h"
#include "base/exact_math.h"
#include "ops/slots.h"
#include "rounding/fast_type.h"

namespace quip::model {
namespace {

class LinearKind : public Kind {
  at::Tensor run_dense(const DenseMatrix& matrix, const at::Tensor& input) const override {
    const auto& [weight, bias] = matrix;
    const bool is_emulated = !rounding::is_fast_type(weight) && input.dtype() == weight.dtype();
    const bool is_plain = weight.numel() != 0 && !input.is_nested() &&
                          weight.layout() == at::kStrided && input.layout() == at::kStrided;
    if (!is_emulated || !is_plain || at::GradMode::is_enabled()) {
      return at::linear(input, weight, bias);
    }
    const at::Tensor wide = as_float32(input);
    std::vector<at::Tensor> parts;
    for_each_band(0, weight.size(0), band_rows(weight), [&](int64_t first, int64_t last) {
      const at::Tensor part = at::linear(wide, float32_band(matrix.weight, first, last),
                                         float32_band(matrix.bias, first, last));
      parts.push_back(part.to(input.scalar_type()));
    });
    return at::cat(parts, -1);
  }

  at::Tensor run_quantized(const MatrixOperations& matrix, const at::Tensor& input) const override {
    return matrix.multiply(input);
  }
};

class BareKind : public LinearKind {
  bool is_bare() const override { return true; }
};

class StepKind : public LinearKind {
  bool is_observed() const override { return false; }
};

class ConvolutionKind : public Kind {
 public:
  explicit ConvolutionKind(ops::Window window) : window_(std::move(window)) {}

 private:
  RowView input_rows(const at::Tensor& input) const override { return window_.patches(input); }
  int64_t feature_dim(const at::Tensor& output) const override {
    return window_.channel_dim(output);
  }

  at::Tensor run_dense(const DenseMatrix& matrix, const at::Tensor& input) const override {
    return window_.apply_dense(matrix.weight, matrix.bias, input);
  }

  at::Tensor run_quantized(const MatrixOperations& matrix, const at::Tensor& input) const override {
    return window_.apply_in_parts(matrix.multiply, input);
  }

  ops::Window window_;
};

class StackKind : public Kind {
 public:
  explicit StackKind(Routing routing) : routing_(std::move(routing)) {}

 private:
  const Routing* routing() const override { return &routing_; }
  RowView input_rows(const at::Tensor& input) const override { return {input, input.dim() - 1}; }

  at::Tensor run_dense(const DenseMatrix& matrix, const at::Tensor& input) const override {
    const at::Tensor& weights = matrix.weight;
    return ops::experts_in_turn(input, routing_.experts.to(input.device()), weights.size(0),
                                weights.size(1), [&](int64_t expert, const at::Tensor& rows) {
                                  return kind_named("linear")->run_dense({weights[expert]}, rows);
                                });
  }

  at::Tensor run_quantized(const MatrixOperations& matrix, const at::Tensor& input) const override {
    return matrix.gather(input, routing_.experts.to(input.device()));
  }

  Routing routing_;
};

class EmbeddingKind : public Kind {
  bool looks_up() const override { return true; }

  at::Tensor run_dense(const DenseMatrix& matrix, const at::Tensor& input) const override {
    return at::embedding(matrix.weight, input);
  }

  at::Tensor run_quantized(const MatrixOperations& matrix, const at::Tensor& input) const override {
    return matrix.look_up(input);
  }
};

}  // namespace

Role role_named(const std::string& name) {
  const auto* found = std::ranges::find(kRoles, name, &RoleFacts::name);
  TORCH_CHECK_VALUE(found != kRoles.end(), "quip: a role must be known, got '", name, "'");
  return found->role;
}

std::shared_ptr<const Kind> kind_named(const std::string& name) {
  static const std::map<std::string, std::shared_ptr<const Kind>> kinds = {
      {"linear", std::make_shared<LinearKind>()},
      {"embedding", std::make_shared<EmbeddingKind>()},
      {"bare", std::make_shared<BareKind>()},
      {"step", std::make_shared<StepKind>()}};
  TORCH_CHECK_VALUE(kinds.contains(name), "quip: a kind of layer must be known, got '", name, "'");
  return kinds.at(name);
}

std::shared_ptr<const Kind> convolution_kind(ops::Window window) {
  return std::make_shared<ConvolutionKind>(std::move(window));
}

std::shared_ptr<const Kind> stack_kind(Routing routing) {
  return std::make_shared<StackKind>(std::move(routing));
}

}  // namespace quip::model
