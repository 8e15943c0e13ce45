"""Tensors that accelerate has offloaded. They are on the meta device, except during a forward."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn


def _hook_of(module: nn.Module) -> Any:
    """The hook that loads the module's tensors for each forward, or None."""
    hooks = [vars(module).get("_hf_hook")]
    for hook in hooks:
        if getattr(hook, "offload", False):
            return hook
        hooks += getattr(hook, "hooks", ())
    return None


def is_offloaded(module: nn.Module) -> bool:
    return _hook_of(module) is not None


def fetch(module: nn.Module, name: str) -> Tensor:
    """The module's tensor, with its values if they are offloaded."""
    path, _, leaf = name.rpartition(".")
    tensor: Tensor = getattr(module.get_submodule(path), leaf)
    if not tensor.is_meta or (hook := _hook_of(module)) is None:
        return tensor
    if tensor.numel() == 0:
        return torch.empty_like(tensor, device=hook.execution_device)
    values: Tensor = hook.weights_map[name]
    return values.detach().to(hook.execution_device, tensor.dtype)


def keep_loaded(module: nn.Module) -> Any:
    """Stops the offloading of a module. Gives the device for its tensors, if it was offloaded."""
    if (hook := _hook_of(module)) is None:
        return None
    hook.offload = False
    return torch.device(hook.execution_device)


class _Loaded:
    """One hook's tensors, in their places until `offload`."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._hook = module, _hook_of(module)
        self._kind = type(module)
        recurse = self._hook.place_submodules
        tensors = chain(module.named_parameters("", recurse), module.named_buffers("", recurse))
        self._empty = {name: tensor for name, tensor in tensors if tensor.is_meta}

    def load(self, path: str, ties: dict[str, str], shared: dict[object, Tensor]) -> None:
        """Offloading unties parameters. Their memory, or transformers' `ties`, shows them again."""
        for name, empty in self._empty.items():
            values = fetch(self._module, name)
            if isinstance(empty, nn.Parameter):
                full_name = f"{path}.{name}".removeprefix(".")
                keys = ties.get(full_name, full_name), (values.data_ptr(), values.shape)
                tied = [shared[key] for key in keys if key in shared and shared[key].equal(values)]
                values = tied[0] if tied else nn.Parameter(values, empty.requires_grad)
                shared.update(dict.fromkeys(keys, values))
            table, leaf = self._place(name)
            table[leaf] = values
        self._hook.offload = False

    def offload(self) -> None:
        """A module that has changed its tensors stays loaded, since the hook has only the old."""
        try:
            places = [self._place(name) for name in self._empty]
        except AttributeError:
            return
        is_same = type(self._module) is self._kind and all(leaf in table for table, leaf in places)
        if places and is_same:
            for (table, leaf), empty in zip(places, self._empty.values(), strict=True):
                table[leaf] = empty
            self._hook.offload = True

    def _place(self, name: str) -> tuple[dict[str, Any], str]:
        path, _, leaf = name.rpartition(".")
        owner = self._module.get_submodule(path)
        return owner._parameters if leaf in owner._parameters else owner._buffers, leaf


@contextmanager
def loaded(model: nn.Module) -> Iterator[None]:
    """Within the block, the model holds all its tensors."""
    parts = {path: _Loaded(each) for path, each in model.named_modules() if is_offloaded(each)}
    shared: dict[object, Tensor] = {}
    try:
        for path, part in parts.items():
            part.load(path, getattr(model, "all_tied_weights_keys", {}), shared)
        yield
    finally:
        for part in parts.values():
            part.offload()
