"""A forward that is set on one module, and not on its class. accelerate's hooks work that way."""

from torch import nn


def slot(module: nn.Module) -> str:
    """The attribute that holds the module's real forward, inside any hook of accelerate."""
    return "_old_forward" if {"_hf_hook", "_old_forward"} <= vars(module).keys() else "forward"


def is_replaced(module: nn.Module) -> bool:
    """Whether it is not the class's forward. A hook that is removed leaves that one in the slot."""
    own = vars(module).get(slot(module))
    return own is not None and getattr(own, "__func__", None) is not type(module).forward


def reset(module: nn.Module) -> None:
    """Makes the module run its class's forward."""
    if slot(module) == "forward":
        vars(module).pop("forward", None)
    else:
        vars(module)[slot(module)] = type(module).forward.__get__(module)
