"""Safetensors checkpoints, which the C++ quip::save and quip::load also write and read."""

import os
from typing import TypeVar

import torch
from torch import Tensor, nn

from quip_torch.base import offloading
from quip_torch.checkpoint import loader
from quip_torch.checkpoint.conversion import layer_of
from quip_torch.library import ops
from quip_torch.modules import QuIPMatrix, require_heads
from quip_torch.modules.embedding import Table
from quip_torch.modules.state import ENTRIES

Model = TypeVar("Model", bound=nn.Module)

# Buffers that state_dict leaves out are saved too: a model on the meta device has lost them.
_NON_PERSISTENT = "nonpersistent/"


def _check_eager(model: nn.Module) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            "quip: model must be an eager module (TorchScript has its own save and load), "
            f"got a {type(model).__name__}"
        )


def _tensors_of(model: nn.Module) -> dict[str, Tensor]:
    tensors = dict(model.state_dict(keep_vars=True))
    for name, value in tensors.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"quip: '{name}' must be a tensor, got a {type(value).__name__}")
    for path, module in model.named_modules():
        own = ("weight_sample",) if isinstance(module, QuIPMatrix) else ()
        if not isinstance(module, Table):
            for name, buffer in module.named_buffers(path, recurse=False):
                if name not in tensors and name.rpartition(".")[2] not in own:
                    tensors[_NON_PERSISTENT + name] = buffer
    return tensors


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Writes a dense or quantized model's tensors. The file appears whole or not at all."""
    _check_eager(model)
    with offloading.loaded(model):
        tensors = _tensors_of(model)
    require_heads(model)
    ops._write_checkpoint(os.fspath(path), list(tensors), [t.detach() for t in tensors.values()])


def load(model: Model, path: str | os.PathLike[str]) -> Model:
    """Fills a model of the same structure, which may be on the meta device, and returns it.

    A layer is quantized if the file's is. A file that is refused leaves the model as it was.
    """
    _check_eager(model)
    for name, module in model.named_modules():
        if offloading.is_offloaded(module):
            raise ValueError(
                f"quip: the model must not be offloaded, got '{name}' offloaded by accelerate; "
                "load first, or use accelerate.load_checkpoint_and_dispatch"
            )
    os.stat(path)  # For Python's usual FileNotFoundError.
    file = dict(zip(*ops._read_checkpoint(os.fspath(path)), strict=True))
    try:
        with loader.loading(model, file) as loaded:
            layers = map(layer_of, loaded)
            placed = {id(layer.get_buffer(name)) for layer in layers for name in ENTRIES}
            tensors = {name: t for name, t in _tensors_of(model).items() if id(t) not in placed}
            for target, values in _match(file, tensors):
                _fill(model, target, values)
    except ValueError as error:
        cause = str(error).removeprefix("quip: ")
        raise ValueError(
            f"quip: the checkpoint must fit the model, got '{os.fspath(path)}': {cause}"
        ) from None
    return model


def _match(file: dict[str, Tensor], tensors: dict[str, Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Pairs the model's tensors with their values."""
    saved = {name.removeprefix(_NON_PERSISTENT): values for name, values in file.items()}
    wanted = {name.removeprefix(_NON_PERSISTENT): target for name, target in tensors.items()}
    for name in file:
        if name not in wanted and not name.startswith(_NON_PERSISTENT):
            raise ValueError(f"the model has no tensor '{name}'")
    copies: dict[int, tuple[Tensor, Tensor]] = {}
    for name, target in wanted.items():
        if name in saved and (name in tensors or target.is_meta):
            if saved[name].shape != target.shape:
                raise ValueError(
                    f"tensor '{name}' has shape {list(saved[name].shape)}, "
                    f"and the model's has {list(target.shape)}"
                )
            _, first = copies.setdefault(id(target), (target, saved[name]))
            if first is not saved[name] and not first.equal(saved[name]):
                raise ValueError(f"the model ties '{name}' to a tensor that has other values in it")
    for name, target in wanted.items():
        # A file may hold tied tensors under only one of their names.
        if id(target) not in copies and (name in tensors or target.is_meta):
            raise ValueError(f"it has no tensor '{name}'")
    return list(copies.values())


def _fill(model: nn.Module, target: Tensor, values: Tensor) -> None:
    if target.is_meta:
        values = values.to(target.dtype, copy=True)
        if isinstance(target, nn.Parameter):
            values = nn.Parameter(values, target.requires_grad)
        try:
            # Swapped, not replaced, so that everything that holds it sees the values.
            torch.utils.swap_tensors(target, values)  # type: ignore[no-untyped-call]
        except RuntimeError:  # Something has a weak reference to it, as a recurrent layer does.
            for module in model.modules():
                for name, tensor in [*module._parameters.items(), *module._buffers.items()]:
                    if tensor is target:
                        setattr(module, name, values)
    elif 0 in target.stride():
        target.data = values.to(target)  # An expanded tensor cannot be written to.
    else:
        with torch.inference_mode(target.is_inference()), torch.no_grad():
            target.copy_(values)
