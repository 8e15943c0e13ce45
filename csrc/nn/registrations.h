// torch's Module cannot take back a registration, so it is rebuilt from those that stay. A subclass
// of one of quip's modules may have registered anything.
#pragma once

#include <quip/compat.h>
#include <torch/nn/module.h>

#include <string>
#include <vector>

namespace quip {

/// A bare module that shares the name, the mode and the registrations of `module`, but for `names`.
torch::nn::Module registrations_except(const torch::nn::Module& module,
                                       const std::vector<std::string>& names);

/// Registers with `target` the tensors and children of `source`, but for `left_out`.
void share_registrations(torch::nn::Module& target, const torch::nn::Module& source,
                         const std::vector<std::string>& left_out = {});

/// Gives the tensors and children of `target` the values of those of `source`, as clone does.
void copy_registrations(const torch::nn::Module& target, const torch::nn::Module& source,
                        const Optional<at::Device>& device);

/// A base class's clone cannot make the subclass that registered `others`.
void require_cloneable(const torch::nn::Module& others);

}  // namespace quip
