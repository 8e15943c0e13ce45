"""Tells whether a model may have changed since it was traced."""

import sys
import weakref
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from quip_torch.generation.checks import global_hooks
from quip_torch.modules import prepared
from quip_torch.modules.matrix import QuIPMatrix

_PLAIN = (bool, int, float, str, type(None))
_WATCHED = {"training", "_parameters", "_buffers", "_forward_hooks", "_forward_pre_hooks"}
_IGNORED = {*vars(nn.Module()), "generation_config", prepared.ATTRIBUTE} - _WATCHED


def fingerprint(model: nn.Module) -> list[Any]:
    """Takes milliseconds, and holds no module or tensor. A write into a tensor needs no notice:
    the step shares it."""
    marks = [_mark(vars(model.config)), _mark(global_hooks())]
    kinds: dict[type, None] = {}
    for name, module in model.named_modules():
        kinds[type(module)] = None
        marks += name, type(module)
        for attribute, value in vars(module).items():
            if attribute == "_buffers" and isinstance(module, QuIPMatrix):
                marks += map(id, value.values())  # The step holds these very objects.
            elif attribute not in _IGNORED:
                marks.append(_mark(value))
    members = [value for table in _code_of(kinds) for value in list(table.values())]
    return marks + [_identity(value) for value in members if callable(value)]


class Snapshot:
    """Tells in tens of microseconds that no attribute has been set, by holding them all."""

    def __init__(self, model: nn.Module) -> None:
        modules = list(model.modules())
        names = (_WATCHED | {"_modules"}) - {"training"}
        self._tables = [vars(model.config), *global_hooks(), *_code_of(map(type, modules))]
        self._tables += [*map(vars, modules), *(vars(own)[n] for own in modules for n in names)]
        self._copies = [dict(table) for table in self._tables]
        self._modules = modules
        self._dense = [
            tensor
            for own in modules
            if not isinstance(own, QuIPMatrix)
            for tensor in (*own.parameters(recurse=False), *own.buffers(recurse=False))
        ]
        self._marks = self._current_marks()

    def _current_marks(self) -> list[Any]:
        return [*map(Tensor.data_ptr, self._dense), *map(type, self._modules)]

    def holds(self) -> bool:
        try:
            return self._tables == self._copies and self._marks == self._current_marks()
        except (RuntimeError, ValueError):  # Another array has taken one's place.
            return False


def _code_of(kinds: Iterable[type]) -> list[Any]:
    """Libraries patch a model's classes, and the functions that stand beside them."""
    classes = dict.fromkeys(base for kind in kinds for base in kind.__mro__)
    owners = [own for own in classes if own not in nn.Module.__mro__]
    files = dict.fromkeys(sys.modules.get(own.__module__) for own in owners)
    # A program's own globals change all the time.
    libraries = [file for file in files if file is not None and file.__name__ != "__main__"]
    return [vars(owner) for owner in [*owners, *libraries]]


def _identity(value: Any) -> tuple[int, Any]:
    """An address alone would not do, since a new object may get that of an old one."""
    try:
        return id(value), weakref.ref(value)  # It may hold the model, which must be free to go.
    except TypeError:
        return id(value), value


def _mark(value: Any) -> Any:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, dict):
        return [(key, _mark(part)) for key, part in value.items()]
    if isinstance(value, list | tuple | set):
        return [_mark(part) for part in value]
    if isinstance(value, Tensor):
        return value.data_ptr(), value.dtype, value.shape
    return _identity(value)
