#include "frontends/torchscript/attention.h"

#include <torch/csrc/jit/api/function_impl.h>
#include <torch/csrc/jit/passes/constant_propagation.h>
#include <torch/csrc/jit/passes/dead_code_elimination.h>
#include <torch/csrc/jit/passes/inliner.h>
#include <torch/csrc/jit/passes/lower_tuples.h>
#include <torch/jit.h>

#include <algorithm>
#include <array>
#include <string_view>

namespace quip::torchscript {
namespace {

constexpr std::array<const char*, 3> kProjections = {"q_proj", "k_proj", "v_proj"};

/// The two fused operators, under their own names. They take any mask for a boolean one.
constexpr const char* kUnfused = R"(
def _native_multi_head_attention(query, key, value, features: int, heads: int, weight, bias,
                                 out_weight, out_bias, mask: Optional[Tensor], need_weights: bool,
                                 average: bool, mask_type: Optional[int]):
    w_q, w_k, w_v = torch.chunk(weight, 3)
    b_q, b_k, b_v = torch.chunk(bias, 3)
    q = torch.linear(query, w_q, b_q).unflatten(2, [heads, -1]).transpose(1, 2)
    k = torch.linear(key, w_k, b_k).unflatten(2, [heads, -1]).transpose(1, 2)
    v = torch.linear(value, w_v, b_v).unflatten(2, [heads, -1]).transpose(1, 2)
    scores = torch.matmul(q * (heads / features) ** 0.5, k.transpose(2, 3))
    if mask is not None:
        forbidden = mask != 0
        if mask_type is not None and mask_type == 1:
            forbidden = forbidden[:, None, None, :]
        scores = scores.masked_fill(forbidden, float("-inf"))
    weights = scores.softmax(-1)
    output = torch.linear(torch.matmul(weights, v).transpose(1, 2).flatten(2), out_weight, out_bias)
    return output, weights.mean(1) if average else weights

def _transformer_encoder_layer_fwd(x, features: int, heads: int, weight, bias, out_weight, out_bias,
                                   use_gelu: bool, norm_first: bool, eps: float, gain1, shift1,
                                   gain2, shift2, weight1, bias1, weight2, bias2,
                                   mask: Optional[Tensor], mask_type: Optional[int]):
    y = torch.layer_norm(x, [features], gain1, shift1, eps) if norm_first else x
    attended, _ = _native_multi_head_attention(y, y, y, features, heads, weight, bias, out_weight,
                                               out_bias, mask, False, False, mask_type)
    x = x + attended
    x = x if norm_first else torch.layer_norm(x, [features], gain1, shift1, eps)
    y = torch.layer_norm(x, [features], gain2, shift2, eps) if norm_first else x
    y = torch.linear(y, weight1, bias1)
    x = x + torch.linear(torch.gelu(y) if use_gelu else torch.relu(y), weight2, bias2)
    return x if norm_first else torch.layer_norm(x, [features], gain2, shift2, eps)
)";

/// Only of torch's own class is it known how the weights are sliced.
bool is_attention(const Object* module) {
  if (module == nullptr) return false;
  const std::string name = module->name();
  return name.starts_with("__torch__.torch.nn.modules.") && name.ends_with(".MultiheadAttention");
}

bool is_fused(const Node* node) {
  const std::string_view kind = node->kind().toQualString();
  return kind == "aten::_native_multi_head_attention" ||
         kind == "aten::_transformer_encoder_layer_fwd";
}

bool nests_tensors(const Node* node) {
  return std::string_view(node->kind().toQualString()) == "aten::_nested_tensor_from_mask";
}

/// Whether a condition is made of the text in which torch says why its fast path is closed.
bool reads_fast_path_reason(Value* value) {
  if (value->type()->kind() == c10::TypeKind::StringType) {
    return value->debugName().find("fast_path") != std::string::npos;
  }
  Node* node = value->node();
  return node->kind().is_aten() && !node->inputs().empty() &&
         reads_fast_path_reason(node->input(0));
}

/// Scripted code holds the ordinary path too. Returns whether the graph changed.
bool close_fast_paths(Graph& graph) {
  bool changed = false;
  for (Node* node : nodes_of(graph)) {
    if (!is_fused(node) && !nests_tensors(node)) continue;
    for (torch::jit::Block* block = node->owningBlock(); block->owningNode() != nullptr;
         block = block->owningNode()->owningBlock()) {
      Node* branch = block->owningNode();
      if (branch->kind() != c10::prim::If || !reads_fast_path_reason(branch->input(0))) continue;
      const torch::jit::WithInsertPoint here(branch);
      branch->replaceInput(0, graph.insertConstant(block != branch->blocks()[0]));
      changed = true;
    }
  }
  return changed;
}

/// A trace holds only the path that it took. Returns whether the graph changed.
bool spell_out_fused(const std::shared_ptr<Graph>& graph) {
  const std::vector<Node*> nodes = nodes_of(*graph);
  if (std::ranges::none_of(nodes, is_fused) || std::ranges::any_of(nodes, nests_tensors))
    return false;
  static const auto functions = torch::jit::compile(kUnfused);
  for (Node* node : nodes) {
    if (!is_fused(node)) continue;
    const std::shared_ptr<Graph> body =
        torch::jit::toGraphFunction(functions->get_function(node->kind().toUnqualString()))
            .graph()
            ->copy();
    if (body->inputs().size() != node->inputs().size()) continue;
    torch::jit::Inline(*body);
    const torch::jit::WithInsertPoint here(node);
    Value* result = torch::jit::insertGraph(*graph, *body, node->inputs()).front();
    for (size_t index = 0; index < node->outputs().size(); ++index) {
      node->output(index)->replaceAllUsesWith(
          node->outputs().size() == 1 ? result : result->node()->input(index));
    }
    node->destroy();
  }
  torch::jit::LowerSimpleTuples(graph);
  return true;
}

/// Rows of an attention module's attribute, and the projections among q, k and v that they make.
struct Projections {
  Known whole;
  int64_t first;
  int64_t last;
};

std::optional<Projections> projections_in(const Draft& draft, const Method& method, Value* weight) {
  if (is_autocast(weight)) weight = weight->node()->input(0);
  // The packed matrix is used whole, split into q and the other two, or cut in three.
  int64_t first = 0;
  int64_t last = 3;
  if (const Node* unpack = weight->node(); unpack->kind() == c10::prim::ListUnpack) {
    Node* cut = weight->node()->input()->node();
    const bool in_three = cut->kind() == c10::aten::chunk && unpack->outputs().size() == 3;
    const bool in_two =
        (cut->kind() == c10::aten::split || cut->kind() == c10::aten::split_with_sizes) &&
        unpack->outputs().size() == 2;
    if (!in_three && !in_two) return std::nullopt;
    first = static_cast<int64_t>(weight->offset());
    last = in_two && first == 1 ? 3 : first + 1;
    weight = cut->input(0);
  }
  const std::optional<Known> known = draft.resolve(method, weight);
  if (!known || !known->value.isTensor() || !is_attention(known->owner)) return std::nullopt;
  const at::Tensor& matrix = known->value.toTensor();
  if (!matrix.is_same(known->owner->getAttr(known->attribute).toTensor())) return std::nullopt;
  if (known->attribute == "in_proj_weight") return Projections{*known, first, last};
  for (int64_t index = 0; index < 3 && last - first == 3; ++index) {
    if (known->attribute == c10::str(kProjections.at(index), "_weight")) {
      return Projections{*known, index, index + 1};
    }
  }
  return std::nullopt;
}

void split_projections(const Draft& draft, const Method& method) {
  Graph& graph = *method.graph;
  for (Node* node : nodes_of(graph)) {
    if (node->kind() != c10::aten::linear || node->inputs().size() != 3) continue;
    const std::optional<Projections> found = projections_in(draft, method, node->input(1));
    if (!found) continue;
    const Known& whole = found->whole;
    const bool is_packed = whole.attribute == "in_proj_weight";
    const int64_t rows = whole.value.toTensor().size(0) / (is_packed ? 3 : 1);
    const torch::jit::WithInsertPoint here(node);
    const auto attribute = [&](const std::string& name, bool is_cut, int64_t index) {
      if (!whole.owner->type()->hasAttribute(name) || !whole.owner->getAttr(name).isTensor()) {
        return graph.insertConstant(c10::IValue());
      }
      Value* value = graph.insertGetAttr(whole.owner_value, name);
      return is_cut ? graph.insert(c10::aten::narrow, {value, 0, index * rows, rows}) : value;
    };
    std::vector<Value*> outputs;
    for (int64_t index = found->first; index < found->last; ++index) {
      outputs.push_back(graph.insert(c10::aten::linear,
                                     {node->input(0), attribute(whole.attribute, is_packed, index),
                                      attribute("in_proj_bias", true, index)}));
    }
    Value* list = graph.insertNode(graph.createList(c10::TensorType::get(), outputs))->output();
    node->output()->replaceAllUsesWith(
        outputs.size() == 1 ? outputs.front() : graph.insert(c10::aten::cat, {list, -1}));
    node->destroy();
  }
}

}  // namespace

Draft with_plain_attention(const torch::jit::Module& module) {
  Draft draft(module);
  for (Method& method : draft.methods()) {
    // Only its fast path makes a stack of layers read their weights. Without that it can keep its
    // calls, and torch takes time quadratic in a method's length to load it.
    for (std::shared_ptr<Graph> graph : {method.graph, method.written}) {
      if (!close_fast_paths(*graph)) continue;
      torch::jit::ConstantPropagationImmutableTypes(graph);
      torch::jit::EliminateDeadCode(graph);
    }
    if (spell_out_fused(method.graph)) torch::jit::ConstantPropagationImmutableTypes(method.graph);
    split_projections(draft, method);
    torch::jit::EliminateDeadCode(method.graph);
  }
  return draft;
}

std::optional<std::string> projection_label(const Known& matrix) {
  if (!is_attention(matrix.owner)) return std::nullopt;
  for (int64_t index = 0; index < 3; ++index) {
    const char* label = kProjections.at(index);
    if (matrix.attribute == c10::str(label, "_weight")) return label;
    if (matrix.attribute != "in_proj_weight") continue;
    const at::Tensor third =
        matrix.owner->getAttr(matrix.attribute).toTensor().detach().chunk(3).at(index);
    if (third.is_set_to(matrix.value.toTensor())) return label;
  }
  return std::nullopt;
}

}  // namespace quip::torchscript
