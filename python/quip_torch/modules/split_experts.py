"""Opens mixtures that were saved in format version 1 or 2, with a linear layer for each expert.

Some of those layers may be dense, so they cannot become a stack. A split module keeps its class and
its activation. Each 3-D parameter becomes a list, so expert 3's last layer is `down_proj.3`.
"""

from collections.abc import Container
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.base import forwards
from quip_torch.modules.experts import STACKS


def split_in(model: nn.Module, names: Container[str]) -> list[tuple[str, nn.Module]]:
    """The dense experts that a checkpoint with these names holds one by one."""
    return [
        (path, module)
        for path, module in model.named_modules()
        if hasattr(module, "_apply_gate")
        and isinstance(stack := getattr(module, "down_proj", None), nn.Parameter)
        and stack.dim() == 3
        and any(f"{stack_name(path)}.0.{entry}" in names for entry in ("codes", "weight"))
    ]


def is_split(module: nn.Module) -> bool:
    return getattr(vars(module).get(forwards.slot(module)), "func", None) is _forward


def stack_name(path: str) -> str:
    """A stack that every kind of experts has."""
    return f"{path}.down_proj".removeprefix(".")


class Split:
    """Gives each expert its own `nn.Linear` layers, which are views of the stacks."""

    def __init__(self, experts: Any) -> None:
        self._experts = experts
        self._stacks = dict(experts._parameters)
        self._lists = {
            name: _layers(stack, self._stacks.get(f"{name}_bias"), experts.is_transposed)
            for name, stack in self._stacks.items()
            if name in STACKS
        }
        for name, layers in self._lists.items():
            del experts._parameters[name]
            experts._parameters.pop(f"{name}_bias", None)
            experts.add_module(name, layers.train(experts.training))
        # An experts implementation is chosen for a whole model, and `generate` changes it.
        vars(experts)[forwards.slot(experts)] = partial(_forward, experts)

    def undo(self) -> None:
        for name in self._lists:
            delattr(self._experts, name)
        self._experts._parameters.clear()
        self._experts._parameters.update(self._stacks)
        forwards.reset(self._experts)

    def finish(self) -> None:
        """Frees the stacks."""
        layers = [layer for layers in self._lists.values() for layer in layers]
        dense = [layer for layer in layers if type(layer) is nn.Linear]
        for layer in dense:
            for parameter in layer.parameters():
                parameter.data = parameter.data.clone(memory_format=torch.contiguous_format)


def restack(model: nn.Module) -> None:
    """Gives back their stacks to the split modules whose experts are all dense."""
    experts: Any
    for experts in [module for module in model.modules() if is_split(module)]:
        lists = {name: experts._modules[name] for name in STACKS if name in experts._modules}
        if all(type(layer) is nn.Linear for layers in lists.values() for layer in layers):
            for name, layers in lists.items():
                delattr(experts, name)
                weights = [
                    each.weight.t() if experts.is_transposed else each.weight for each in layers
                ]
                setattr(experts, name, _stacked(weights))
                if layers[0].bias is not None:
                    setattr(experts, f"{name}_bias", _stacked([each.bias for each in layers]))
            forwards.reset(experts)


def _stacked(parts: list[Tensor]) -> nn.Parameter:
    return nn.Parameter(torch.stack([part.detach() for part in parts]), parts[0].requires_grad)


def _layers(weights: Tensor, biases: Tensor | None, transposed: bool) -> nn.ModuleList:
    layers = nn.ModuleList()
    for index, weight in enumerate(weights.detach().mT if transposed else weights.detach()):
        layer = nn.Linear(weight.size(1), weight.size(0), bias=False, device="meta")
        layer.weight = nn.Parameter(weight, weights.requires_grad)
        if biases is not None:
            layer.bias = nn.Parameter(biases.detach()[index], biases.requires_grad)
        layers.append(layer)
    return layers


def _expert(experts: Any, index: int, tokens: Tensor) -> Any:
    if hasattr(experts, "gate_up_proj"):
        hidden = experts._apply_gate(experts.gate_up_proj[index](tokens))
    else:
        hidden = experts.act_fn(experts.up_proj[index](tokens))
    return experts.down_proj[index](hidden)


def _forward(
    experts: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor
) -> Tensor:
    """(tokens, hidden) to the same, given each token's k experts and their weights."""
    chosen, order = top_k_index.flatten().sort(stable=True)
    tokens = order // top_k_index.size(-1)
    groups = torch.split(hidden_states[tokens], chosen.bincount().tolist())
    outputs = torch.cat(
        [_expert(experts, index, group) for index, group in enumerate(groups) if len(group)]
    )
    if getattr(experts, "has_post_expert_norm", False):
        outputs = experts._apply_post_expert_norm(outputs, chosen)
    weighted = outputs * top_k_weights.flatten()[order, None]
    total = weighted.new_zeros(len(hidden_states), weighted.size(1))
    return total.index_add_(0, tokens, weighted).to(hidden_states.dtype)
