"""Dense weights to save with a wrong shape.

Without quip_torch, a library would make up the missing weights and go on. A wrong shape stops it.
"""

import torch
from torch import Tensor, nn

from quip_torch.modules import (
    QuIPMatrix,
    split_experts,
)
from quip_torch.modules.quantized import Quantized


def tensors(model: nn.Module) -> dict[str, Tensor]:
    return {name: torch.zeros(0) for name in names(model)}


def names(model: nn.Module) -> list[str]:
    mixtures = {
        path: module for path, module in model.named_modules() if split_experts.is_split(module)
    }
    in_mixtures = {layer for module in mixtures.values() for layer in module.modules()}
    weights, others = [], [split_experts.stack_name(path) for path in mixtures]
    for path, module in model.named_modules():
        if isinstance(module, QuIPMatrix) and module not in in_mixtures:
            parent, _, child = path.rpartition(".")
            if replaced := _parameter_behind(model.get_submodule(parent), child):
                others.append(f"{parent}.{replaced}".removeprefix("."))
            else:
                weights.append(f"{path}.weight".removeprefix("."))
    return weights or others


def _parameter_behind(parent: nn.Module, child: str) -> str:
    """The dense module's parameter that its layer `child` replaced, or '' if that was a layer."""
    return parent._quip_parts().get(child, "") if isinstance(parent, Quantized) else ""
