#pragma once

#include <quip/embedding.h>
#include <torch/nn/module.h>

#include <set>
#include <string>
#include <utility>
#include <vector>

namespace quip::model {

using NamedModule = std::pair<std::string, torch::nn::Module*>;

/// The root and its descendants, parents first. Module::named_modules can include the root only if
/// a shared_ptr owns it.
inline std::vector<NamedModule> modules_of(torch::nn::Module& root, bool with_repeats = false) {
  std::vector<NamedModule> modules = {{"", &root}};
  std::set<torch::nn::Module*> seen = {&root};
  for (const auto& item : root.named_modules("", /*include_self=*/false)) {
    if (seen.insert(item.value().get()).second || with_repeats) {
      modules.emplace_back(item.key(), item.value().get());
    }
  }
  return modules;
}

/// Ties again the embeddings that a container's clone has parted from their heads.
inline void restore_ties(const torch::nn::Module& root) {
  for (const auto& module : root.modules(/*include_self=*/false)) {
    if (auto* embedding = module->as<QuIPEmbedding>()) embedding->tie_within(root);
  }
}

}  // namespace quip::model
