"""Puts modules back as they were."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain

import torch
from torch import nn

_TABLES = ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set")


def _restorer(module: nn.Module) -> Callable[[], None]:
    kind, attributes = type(module), dict(vars(module))
    attributes |= {name: copy.copy(attributes[name]) for name in _TABLES}

    def restore() -> None:
        module.__class__ = kind
        vars(module).clear()
        vars(module).update(attributes)

    return restore


def restorer(model: nn.Module) -> Callable[[], None]:
    """Gives the modules back the classes and attributes that they have now, and the parameters
    their `requires_grad`. It keeps no copy of a tensor's values."""
    layers = [
        module for module in model.modules() if not isinstance(module, torch.jit.ScriptModule)
    ]
    restorers = [_restorer(layer) for layer in layers]
    learns = {parameter: parameter.requires_grad for parameter in model.parameters()}

    def restore() -> None:
        for each in restorers:
            each()
        for parameter, requires_grad in learns.items():
            if parameter.requires_grad != requires_grad:
                parameter.requires_grad_(requires_grad)

    return restore


@contextmanager
def all_or_nothing(model: nn.Module) -> Iterator[None]:
    """Undoes the conversion of layers if it fails, or is interrupted, part of the way."""
    restore = restorer(model)
    try:
        yield
    except BaseException:
        restore()
        raise


def _set_mode(module: nn.Module, training: bool) -> None:
    # A module of torch.export has its mode fixed in its graph.
    with suppress(NotImplementedError):
        module.train(training)


@contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Evaluation mode. Afterwards the model has its modes, buffers and vectors back."""
    modules = [
        (module, module.training, dict(module._buffers.items())) for module in model.modules()
    ]
    vectors = (parameter for parameter in model.parameters() if parameter.dim() < 2)
    kept = [
        (tensor, tensor.detach().clone())
        for tensor in chain(model.buffers(), vectors)
        if tensor.layout == torch.strided and not tensor.is_meta
    ]
    try:
        _set_mode(model, False)
        yield
    finally:
        # train() reaches a module's children too, but they come later.
        for module, training, buffers in modules:
            if module.training != training:
                _set_mode(module, training)
            for name, buffer in buffers.items():
                module._buffers[name] = buffer
        for tensor, values in kept:
            if not torch.equal(tensor, values):
                tensor.data = values
