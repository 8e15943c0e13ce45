"""Sample inputs, in the forms that people have them."""

import inspect
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from inspect import Parameter
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.library import ops

MAX_BATCHES = 100_000
_LABELS = ("label", "labels", "target", "targets", "y")


def copy_of(value: Any) -> Any:
    """A forward may write to its inputs, and a generator may fill one tensor again and again."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) is dict:
        return {key: copy_of(element) for key, element in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(copy_of, value))
    return value


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | tuple | list):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(part)
    else:
        yield value


def checksum(batch: Any) -> int:
    """-1 if the batch holds anything but plain tensors, numbers and text."""
    parts: list[object] = []
    for part in leaves(batch):
        if type(part) is Tensor and part.layout == torch.strided and not part.is_nested:
            parts.append(ops._checksum("", part.cpu().contiguous()))
        elif isinstance(part, int | float | str | None):
            parts.append(part)
        else:
            return -1
    return zlib.crc32(ascii(parts).encode())


def collect(batches: Iterable[Any]) -> list[Any]:
    """Walks `batches` once. A lone tensor or mapping, such as a tokenizer's output, is a batch."""
    if isinstance(batches, Tensor | Mapping):
        batches = [batches]
    if isinstance(batches, str) or not (
        isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    ):
        raise TypeError(f"quip: batches must be an iterable of inputs, got {batches!r:.60}")
    held = [
        copy_of(dict(batch) if isinstance(batch, Mapping) else batch)
        for batch in islice(batches, MAX_BATCHES + 1)
    ]
    if len(held) > MAX_BATCHES:
        raise ValueError(f"quip: batches must hold at most {MAX_BATCHES} batches, got more")
    return held


def call(model: Callable[..., Any], batch: Any) -> Any:
    """A batch is a dict of arguments by name, a tuple or list of them, or the one argument."""
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(*batch) if isinstance(batch, tuple | list) else model(batch)


def without_cache(model: nn.Module, batches: list[Any]) -> Callable[..., Any]:
    """A cache of keys would grow with the depth in every batch, and no block could run twice."""
    given = max((len(each) for each in batches if isinstance(each, tuple | list)), default=0)
    has_option = any(each.name == "use_cache" for each in _parameters(model)[given:])
    return partial(model, use_cache=False) if has_option else model


def fitted(model: nn.Module, batch: Any) -> Any:
    """A batch that `call` can give to the model, where the model's signature leaves no doubt.
    It loses labels that the model has no argument for."""
    parameters = _parameters(model)
    if not parameters:
        return batch
    kinds = {each.kind for each in parameters}
    positional = [each for each in parameters if each.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    required = [each.name for each in positional if each.default is each.empty]
    if isinstance(batch, tuple | list):
        is_plain = Parameter.VAR_POSITIONAL not in kinds and len(required) == len(positional)
        return tuple(batch[: len(required)]) if is_plain and required else batch
    if not isinstance(batch, Mapping):
        return batch
    names = {each.name for each in parameters}
    kept = {name: each for name, each in batch.items() if name in names or name not in _LABELS}
    if len(required) == 1 < len(batch) and names.isdisjoint(batch):
        # The one argument is the input beside the labels, or else the mapping itself.
        return tuple(kept.values()) if len(kept) == 1 else (batch,)
    return batch if Parameter.VAR_KEYWORD in kinds else kept


def _parameters(model: nn.Module) -> list[Parameter]:
    # A hook may take other arguments than the forward does.
    if model._forward_pre_hooks:
        return []
    try:
        return list(inspect.signature(model.forward).parameters.values())
    except (TypeError, ValueError):
        return []


class Named:
    """A batch's parts by name, as far as they have names."""

    def __init__(self, model: nn.Module, forward: object, batch: Any) -> None:
        self._batch = batch
        self.parts: Mapping[str, Any] = {}
        if isinstance(batch, Mapping):
            self.parts = {name: part for name, part in batch.items() if isinstance(name, str)}
        elif self._is_wrapped():
            self.parts = Named(model, forward, batch[0]).parts
        # Under a forward of the user's, a tuple need not be the model's arguments.
        elif isinstance(batch, tuple | list) and forward is call:
            with suppress(TypeError, ValueError):
                names = inspect.signature(model.forward).parameters
                self.parts = dict(zip(names, batch, strict=False))

    def replaced(self, changes: Mapping[str, Any]) -> Any:
        """The batch, with some of its parts changed."""
        if not changes:
            return self._batch
        if isinstance(self._batch, Mapping):
            return {**self._batch, **changes}
        parts = {**self.parts, **changes}
        return (parts,) if self._is_wrapped() else (*parts.values(), *self._batch[len(parts) :])

    def _is_wrapped(self) -> bool:
        batch = self._batch
        return isinstance(batch, tuple | list) and len(batch) == 1 and isinstance(batch[0], Mapping)
