"""Some models change their weights as they run. RWKV divides several on its first forward pass, and
sets a flag. Saved in that state, it would divide them again after loading."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from quip_torch.base import undo


class Overwrites(TorchDispatchMode):
    """While it is entered, it copies each of the model's matrices before the first write to it."""

    supports_higher_order_operators = True

    def __init__(self, model: nn.Module) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._values: dict[Tensor, Tensor] = {
            parameter: parameter.data
            for parameter in model.parameters()
            if parameter.dim() > 1 and _memory_of(parameter)
        }
        self._written: set[Tensor] = set()
        self._unwritten: dict[int | None, list[Tensor]] = {}
        for parameter in self._values:
            self._unwritten.setdefault(_memory_of(parameter), []).append(parameter)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # Not a higher-order operator, such as flex_attention's, which has no schema.
        arguments = func._schema.arguments if isinstance(func, torch._ops.OpOverload) else ()
        for index, argument in enumerate(arguments):
            if argument.is_write:
                given = args[index] if index < len(args) else kwargs.get(argument.name)
                for tensor in given if isinstance(given, list | tuple) else [given]:
                    for parameter in self._unwritten.pop(_memory_of(tensor), ()):
                        self._keep(parameter)
        return func(*args, **kwargs)

    def _keep(self, parameter: Tensor) -> None:
        with torch.inference_mode(parameter.is_inference()):
            self._values[parameter] = self._values[parameter].clone()
        self._written.add(parameter)

    def written(self) -> dict[Tensor, Tensor]:
        """The parameters that have been written to or given other data, with their first values."""
        return {
            parameter: values
            for parameter, values in self._values.items()
            if parameter in self._written or _has_other_data(parameter, values)
        }


def _has_other_data(parameter: Tensor, values: Tensor) -> bool:
    """A hook that only moves or casts the model changes no value."""
    is_elsewhere = _memory_of(parameter) != _memory_of(values) and not parameter.is_meta
    return is_elsewhere and not parameter.equal(values.to(parameter))


def _memory_of(tensor: Any) -> int | None:
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return tensor.untyped_storage().data_ptr() if is_plain else None


@contextmanager
def undone(model: nn.Module) -> Iterator[Overwrites]:
    """Afterwards, a model that wrote to a matrix has that back, and all its attributes too."""
    restore, overwrites = undo.restorer(model), Overwrites(model)
    try:
        yield overwrites
    finally:
        if written := overwrites.written():
            restore()
            for parameter, values in written.items():
                parameter.data = values
