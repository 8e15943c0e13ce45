"""A second name for a layer's bias, such as BERT's `cls.predictions.bias`.

The layer has taken the bias into its state. So the module with the other name is given a subclass,
in which that name stands for the layer's bias.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import torch
from torch import nn

from quip_torch.modules import dense
from quip_torch.modules.quantized import Quantized, change_class

_LAYER = "_quip_bias_of"

# A module, the name of its parameter, and the layer whose bias that is.
Tie = tuple[nn.Module, str, nn.Module]


def ties_in(model: nn.Module, layers: Iterable[nn.Module]) -> Iterator[Tie]:
    """The other names of these dense layers' biases."""
    owners = {layer._parameters.get("bias"): layer for layer in layers}
    for module in model.modules():
        # Another layer needs a bias of its own.
        if not isinstance(module, Quantized | torch.jit.ScriptModule) and not dense.adapter_of(
            module
        ):
            for name, parameter in module._parameters.items():
                if parameter is not None and parameter in owners:
                    yield module, name, owners[parameter]


def tie(module: nn.Module, name: str, layer: Any) -> None:
    """Does nothing if the layer has kept its bias as a parameter."""
    if "bias" in layer._parameters or name not in module._parameters or _LAYER in vars(module):
        return
    del module._parameters[name]
    # Checkpoints have the name, and loaders need somewhere to put it. Nothing reads this buffer.
    module._buffers[name] = layer.weight_sample.new_zeros(layer.bias.shape)
    vars(module)[_LAYER] = layer
    base: Any = type(module)
    change_class(module, _tied_class(base, name))


def restore(model: nn.Module) -> None:
    """Ties the names by a parameter again, where the layer has become dense."""
    for module in model.modules():
        layer = vars(module).get(_LAYER)
        if layer is not None and not isinstance(layer, Quantized):
            setattr(module, type(module)._quip_name, layer.bias)  # type: ignore[attr-defined]


@cache
def _tied_class(base: Any, name: str) -> type[Any]:
    def assign(module: Any, attribute: str, value: Any) -> None:
        if attribute != name:
            base.__setattr__(module, attribute, value)
        elif hasattr(value, "bias_of"):  # Another quantized layer's.
            vars(module)[_LAYER] = value.bias_of
        elif value is None or isinstance(value, nn.Parameter):  # This ends a dense tie too.
            del module._buffers[name], vars(module)[_LAYER]
            change_class(module, base)
            module.register_parameter(name, value)
        else:
            getattr(module, name).data = value

    def save(module: Any, destination: Any, prefix: str, keep_vars: bool) -> None:
        base._save_to_state_dict(module, destination, prefix, keep_vars)
        destination[prefix + name] = getattr(module, name).detach().clone()

    def load(module: Any, state_dict: Any, prefix: str, *arguments: Any) -> None:
        has_layer = any(key.endswith(".out_bias") for key in state_dict)
        if prefix + name in state_dict and not has_layer:
            getattr(module, name).data = state_dict[prefix + name]
        base._load_from_state_dict(module, state_dict, prefix, *arguments)

    members = {
        name: property(lambda module: vars(module)[_LAYER].bias),
        "_quip_name": name,
        "__module__": base.__module__,
        "__qualname__": base.__qualname__,
        "__setattr__": assign,
        "__reduce_ex__": lambda module, _: (blank, (base, name), module.__getstate__()),
        "_save_to_state_dict": save,
        "_load_from_state_dict": load,
    }
    return type(base.__name__, (base,), members)


def blank(base: Any, name: str) -> Any:
    """Pickles name this function."""
    return object.__new__(_tied_class(base, name))
