#include "frontends/torchscript/forks.h"

#include <torch/csrc/jit/passes/inliner.h>
#include <torch/csrc/jit/runtime/custom_operator.h>

#include <set>

namespace quip::torchscript {
namespace {

void make_ready_future(torch::jit::Stack& stack) {
  auto future = c10::make_intrusive<c10::ivalue::Future>(c10::AnyType::get());
  future->markCompleted(torch::jit::pop(stack));
  stack.emplace_back(std::move(future));
}

const torch::jit::RegisterOperators kReadyOperator(
    {torch::jit::Operator("quip::_ready(t value) -> Future(t)", make_ready_future,
                          c10::AliasAnalysisKind::CONSERVATIVE)});

std::vector<Node*> forks_of(const Graph& graph) {
  std::vector<Node*> forks = nodes_of(graph);
  std::erase_if(forks, [&](const Node* node) {
    return node->kind() != c10::prim::fork || node->owningGraph() != &graph;
  });
  return forks;
}

void inline_fork(Node& fork) {
  Graph& graph = *fork.owningGraph();
  const torch::jit::WithInsertPoint here(&fork);
  Value* result = torch::jit::insertGraph(graph, *fork.g(c10::attr::Subgraph), fork.inputs()).at(0);
  const auto identity = std::make_shared<Graph>();
  identity->registerOutput(identity->addInput()->setType(result->type()));
  fork.g_(c10::attr::Subgraph, identity)->removeAllInputs();
  fork.addInput(result);
  for (const torch::jit::Use& use : torch::jit::use_list(fork.output()->uses())) {
    if (use.user->kind() != c10::aten::wait) continue;
    use.user->output()->replaceAllUsesWith(result);
    use.user->destroy();
  }
}

}  // namespace

bool inline_forks(Graph& graph) {
  std::set<Node*> done;
  // A fork's work may hold further forks.
  for (bool found = true; found;) {
    found = false;
    for (Node* fork : forks_of(graph)) {
      if (!done.insert(fork).second) continue;
      inline_fork(*fork);
      found = true;
    }
    if (found) torch::jit::Inline(graph);
  }
  for (Node* fork : done) {
    if (!fork->hasUses()) fork->destroy();
  }
  return !done.empty();
}

void complete_forks(Graph& graph) {
  for (Node* fork : forks_of(graph)) {
    Node* ready = graph.create(c10::Symbol::fromQualString("quip::_ready"), fork->inputs());
    ready->insertBefore(fork)->output()->setType(fork->output()->type());
    fork->replaceAllUsesWith(ready);
    fork->destroy();
  }
}

}  // namespace quip::torchscript
