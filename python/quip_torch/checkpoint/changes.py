"""Tells the integrations when layers have become quantized or dense."""

from collections.abc import Callable

from torch import nn

Listener = Callable[[nn.Module], None]

_listeners: list[Listener] = []


def listen(listener: Listener) -> Listener:
    """The decorated function is given each model whose layers may have changed."""
    _listeners.append(listener)
    return listener


def announce(model: nn.Module) -> None:
    for listener in _listeners:
        listener(model)
