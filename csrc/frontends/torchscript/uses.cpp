#include "frontends/torchscript/uses.h"

#include <algorithm>
#include <array>
#include <string_view>

#include "frontends/torchscript/attention.h"
#include "ops/convolution.h"

namespace quip::torchscript {
namespace {

bool is_one(Value* value) {
  const auto constant = torch::jit::toIValue(value);
  return constant && constant->isScalar() && constant->toScalar().toDouble() == 1;
}

bool asks_for_metadata(const Node& node) {
  constexpr std::array<std::string_view, 11> kQuestions = {
      "prim::requires_grad",     "aten::size",   "aten::dim",      "aten::numel",
      "aten::is_floating_point", "prim::dtype",  "prim::device",   "prim::layout",
      "prim::is_cuda",           "aten::__is__", "aten::__isnot__"};
  return std::ranges::find(kQuestions, node.kind().toQualString()) != kQuestions.end();
}

std::optional<Matrix> matrix_of(const std::optional<Known>& known, int64_t least_dims = 2,
                                int64_t most_dims = 2) {
  if (!known || !known->value.isTensor()) return std::nullopt;
  const at::Tensor& weight = known->value.toTensor();
  if (!weight.defined() || weight.dim() < least_dims || weight.dim() > most_dims ||
      weight.layout() != at::kStrided) {
    return std::nullopt;
  }
  return Matrix{*known, projection_label(*known).value_or(known->attribute), weight.detach()};
}

class Matcher {
 public:
  Matcher(const Draft& draft, const Method& method) : draft_(draft), method_(method) {}

  std::optional<NodeUse> match(Node& node) const {
    const std::string_view kind = node.kind().toQualString();
    // The overloads with more inputs write to an `out` argument or change the type.
    const size_t inputs = node.inputs().size();
    if (kind == "aten::linear" && inputs == 3) return linear(node, 0, 1, node.input(2), false);
    if ((kind == "aten::matmul" || kind == "aten::mm") && inputs == 2) {
      return linear(node, 0, 1, nullptr, true);
    }
    if (kind == "aten::addmm" && inputs == 5 && is_one(node.input(3)) && is_one(node.input(4))) {
      return linear(node, 1, 2, node.input(0), true);
    }
    if (kind == "aten::embedding") {
      std::optional<NodeUse> use = with_matrix(Role::kTable, node, 0);
      if (use) use->input = node.input(1);
      return use;
    }
    if (kind == "aten::conv1d" || kind == "aten::conv2d" || kind == "aten::_convolution_mode") {
      return convolution(node, node.input(6));
    }
    // Traces hold this one, which may also be transposed.
    if (kind == "aten::_convolution" && inputs <= 13 &&
        torch::jit::constant_as<bool>(node.input(6)) == false) {
      return convolution(node, node.input(8));
    }
    if (kind == "aten::lstm" || kind == "aten::gru") return recurrent(node);
    if (kind == "aten::type_as") return with_matrix(std::nullopt, node, 1, 2, 4);
    return asks_for_metadata(node) ? with_matrix(std::nullopt, node, 0, 2, 4) : std::nullopt;
  }

 private:
  std::optional<NodeUse> with_matrix(std::optional<Role> role, Node& node, size_t index,
                                     int64_t least_dims = 2, int64_t most_dims = 2) const {
    const std::optional<Matrix> matrix =
        matrix_of(draft_.resolve(method_, node.input(index)), least_dims, most_dims);
    if (!matrix) return std::nullopt;
    return NodeUse{role, &node, index, {*matrix}};
  }

  /// Whether `bias` is known to be none, or a vector that the matrix now has as its own.
  bool take_bias(Matrix& matrix, Value* bias) const {
    const std::optional<Known> known = draft_.resolve(method_, bias);
    if (!known || !known->value.isTensor()) return known && known->value.isNone();
    if (!known->value.toTensor().sizes().equals({matrix.weight.size(0)})) return false;
    matrix.bias = known->value.toTensor().detach();
    return true;
  }

  std::optional<NodeUse> linear(Node& node, size_t input, size_t weight, Value* bias,
                                bool transposed) const {
    std::optional<NodeUse> use = with_matrix(Role::kLinear, node, weight);
    if (!use) return use;
    Matrix& matrix = use->matrices.front();
    if (transposed) matrix.weight = matrix.weight.t();
    use->input = node.input(input);
    if (bias == nullptr || take_bias(matrix, bias)) return use;
    if (bias->type()->kind() != c10::TypeKind::TensorType) return std::nullopt;
    use->addend = bias;
    return use;
  }

  std::optional<NodeUse> convolution(Node& node, Value* groups) const {
    std::optional<NodeUse> use = with_matrix(Role::kConvolution, node, 1, 3, 4);
    const bool is_padding_known = node.input(4)->type()->kind() != c10::TypeKind::StringType ||
                                  torch::jit::toIValue(node.input(4));
    if (!use || !is_padding_known || !take_bias(use->matrices.front(), node.input(2))) {
      return std::nullopt;
    }
    use->input = node.input(0);
    if (!is_one(groups)) use->obstacle = ops::kGrouped;
    return use;
  }

  std::optional<NodeUse> recurrent(Node& node) const {
    // Packed sequences come with their batch sizes, which moves the other inputs by one.
    const size_t index = node.input(3)->type()->kind() == c10::TypeKind::ListType ? 3 : 2;
    const std::vector<Known> parameters = draft_.resolve_list(method_, node.input(index));
    const auto has_biases = torch::jit::constant_as<bool>(node.input(index + 1));
    const auto layers = torch::jit::constant_as<int64_t>(node.input(index + 2));
    const auto bidirectional = torch::jit::constant_as<bool>(node.input(index + 5));
    if (parameters.empty() || !has_biases || !layers || *layers < 1 || !bidirectional) return {};

    // A layer's direction has two weights, then two biases if any, then a projection if any.
    const size_t directions = *bidirectional ? 2 : 1;
    const size_t each = parameters.size() / (*layers * directions);
    const size_t biases = *has_biases ? 2 : 0;
    if (each < 2 + biases || each > 3 + biases || parameters.size() % each != 0) return {};
    NodeUse use{Role::kRecurrent, &node, index, {}, node.input(0)};
    for (size_t pass = 0; pass * each < parameters.size(); ++pass) {
      for (size_t place = 0; place < each - biases; ++place) {
        const size_t at = pass * each + (place == 2 ? each - 1 : place);
        std::optional<Matrix> matrix = matrix_of(parameters[at]);
        if (!matrix) return {};
        if (*has_biases && place < 2) matrix->bias = parameters[at + 2].value.toTensor().detach();
        matrix->label = c10::str(std::array{"ih", "hh", "hr"}.at(place), "_l", pass / directions,
                                 pass % directions == 1 ? "_reverse" : "");
        use.matrices.push_back(*std::move(matrix));
      }
    }
    return use;
  }

  const Draft& draft_;
  const Method& method_;
};

}  // namespace

std::vector<NodeUse> uses_in(const Draft& draft, const Method& method) {
  const Matcher matcher(draft, method);
  std::vector<NodeUse> uses;
  for (Node* node : nodes_of(*method.graph)) {
    if (std::optional<NodeUse> use = matcher.match(*node)) uses.push_back(*std::move(use));
  }
  return uses;
}

}  // namespace quip::torchscript
