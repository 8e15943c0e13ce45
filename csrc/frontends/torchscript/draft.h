// An editable copy of a TorchScript module.
//
// Instances of one class share a type and its graphs, so a module cannot be edited in place. A
// draft gives every method of every submodule its own graph, with all calls inlined, and builds a
// new module from them, or from the methods as written where no edit is in the way. The original is
// only read.
#pragma once

#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/ir/ir.h>

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

namespace quip::torchscript {

using Object = c10::ivalue::Object;
using torch::jit::Graph;
using torch::jit::Node;
using torch::jit::Value;

struct Method {
  const Object* owner;
  c10::FunctionSchema schema;
  std::shared_ptr<Graph> graph;
  /// Whether running the whole model can enter this graph. Others serve only direct calls of a
  /// submodule.
  bool is_entry;
  /// The method as it was written, with its calls.
  std::shared_ptr<Graph> written;
  /// Whether it forks, or calls code that does. `graph` does that work in turn.
  bool forks = false;
};

/// A value that is known without running the graph.
struct Known {
  c10::IValue value;
  /// The module that it is an attribute of, as an object and as a value. Null for a constant.
  const Object* owner = nullptr;
  Value* owner_value = nullptr;
  std::string attribute;
};

/// The nodes of a graph in order, those of nested blocks and of forks included.
std::vector<Node*> nodes_of(const Graph& graph);

/// Whether the value is a tensor as autocast hands it to a product. In a draft those casts are
/// nodes, because torch adds them only before its own operators.
bool is_autocast(const Value* value);

struct Rebuilt {
  torch::jit::Module module;
  /// What the user should know about it.
  std::vector<std::string> notes;
};

class Draft {
 public:
  explicit Draft(const torch::jit::Module& module);

  std::vector<Method>& methods() { return methods_; }
  const std::vector<Method>& methods() const { return methods_; }

  /// The value, if attributes, constants, transposes and ranges of rows determine it. It is as
  /// before any autocast.
  std::optional<Known> resolve(const Method& method, Value* value) const;
  /// The elements of a list that is known, or that is built from known values. Otherwise none.
  std::vector<Known> resolve_list(const Method& method, Value* list) const;
  /// An attribute's name from the root, such as "encoder.0.bias".
  std::string path(const Object* owner, const std::string& attribute) const;
  /// Every tensor attribute by path, then the constants of the entries. Each tensor comes once.
  std::vector<std::pair<std::string, at::Tensor>> tensors() const;

  bool has_attribute(const Object* owner, const std::string& name) const;
  /// A tensor becomes a buffer.
  void add_attribute(const Object* owner, const std::string& name, c10::IValue value);

  /// Uses up the draft. It leaves out each attribute that `is_spent` accepts and no entry method
  /// reads, along with the methods that do read it. A module `for_calibration` is in evaluation
  /// mode, and shares only its weight matrices with the original.
  Rebuilt build(const std::function<bool(const at::Tensor&)>& is_spent, bool for_calibration) &&;

 private:
  using Attribute = std::pair<const Object*, std::string>;
  struct Part {
    std::string path;
    std::vector<std::pair<std::string, c10::IValue>> added;
  };
  class Builder;

  void add_part(const torch::jit::Module& module, const std::string& path);
  std::set<Attribute> attributes_read(const Method& method) const;

  torch::jit::Module root_;
  /// The submodules that can be rebuilt. One that pickles itself is kept as it is.
  std::map<const Object*, Part> parts_;
  std::vector<Method> methods_;
  /// Attributes that some method assigns to.
  std::set<Attribute> assigned_;
};

}  // namespace quip::torchscript
