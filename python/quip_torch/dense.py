"""Recognises the dense modules that quantized ones can replace."""

import sys
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor, nn


class Adapter(NamedTuple):
    """How to quantize and load one class of module."""

    package: str
    class_name: str
    kind: str  # The library's name for what the module does with its matrix.
    replacement: str  # The class in quip_torch.modules that the module becomes.
    transposed: bool = False  # Whether its weight is (in_features, out_features).
    borrows: bool = False  # Whether it is quantized only through a layer that shares its weight.

    def dense_class(self) -> type[nn.Module] | None:
        """None until its package is imported, and no model can hold one before then."""
        return getattr(sys.modules.get(self.package), self.class_name, None)


ADAPTERS = (
    Adapter("torch.nn", "Linear", "linear", "QuIPLinear"),
    Adapter("transformers.pytorch_utils", "Conv1D", "linear", "QuIPLinear", transposed=True),
    Adapter("torch.nn", "Embedding", "embedding", "QuIPEmbedding", borrows=True),
)


def adapter_of(module: nn.Module) -> Adapter | None:
    return next((row for row in ADAPTERS if isinstance(module, row.dense_class() or ())), None)


def linear_class(module: nn.Module) -> type[nn.Module] | None:
    """The adapter's class, if the module is a layer that can own a quantized matrix."""
    adapter = adapter_of(module)
    return adapter.dense_class() if adapter and not adapter.borrows else None


def weight_and_bias(module: nn.Module) -> tuple[Tensor, Tensor | None]:
    """A layer's parameters, with the weight as (out_features, in_features)."""
    adapter, weight, bias = adapter_of(module), module.weight, module.bias
    assert adapter and isinstance(weight, Tensor) and not isinstance(bias, nn.Module)
    weight = weight.detach().t() if adapter.transposed else weight.detach()
    return weight, None if bias is None else bias.detach()


def obstacle(module: nn.Module, base: type[nn.Module]) -> str:
    """Why an instance of `base` might not compute what that class does, or ''."""
    if type(module).forward is not base.forward or "forward" in vars(module):
        return f"it is a {type(module).__name__} with a forward of its own"
    weight = dict(module.named_parameters(recurse=False)).get("weight")
    if type(weight) is not nn.Parameter or set(module.state_dict()) - {"weight", "bias"}:
        return "its weight is not a plain parameter"
    if added := [name for name in dir(type(module)) if name[0] != "_" and not hasattr(base, name)]:
        return f"it is a {type(module).__name__}, whose '{added[0]}' would be lost"
    if getattr(module, "max_norm", None) is not None:
        return "it renormalises its weight"
    return ""


def borrowers(model: nn.Module, layers: Iterable[nn.Module]) -> dict[nn.Module, nn.Module]:
    """Maps each module that can read a layer's matrix, such as a tied embedding, to that layer."""
    owners: dict[int, nn.Module] = {}
    for layer in layers:
        if (adapter := adapter_of(layer)) and not adapter.transposed:
            owners.setdefault(id(layer._parameters.get("weight")), layer)
    found = {}
    for module in model.modules():
        adapter = adapter_of(module)
        if adapter and adapter.borrows and (base := adapter.dense_class()):
            owner = owners.get(id(module._parameters.get("weight")))
            if owner is not None and not obstacle(module, base):
                found[module] = owner
    return found
