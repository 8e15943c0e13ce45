"""Adds a step to another library's function, where that library offers no hook."""

from collections.abc import Callable
from functools import partial, wraps
from inspect import getattr_static
from types import FunctionType
from typing import Any


def around(owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """The decorated function takes the place of `owner.name`, and is given the original first."""
    member = getattr_static(owner, name)
    original = member.__func__ if isinstance(member, classmethod) else member

    def replace(wrapper: Callable[..., Any]) -> None:
        @wraps(original)
        def function(*arguments: Any, **keywords: Any) -> Any:
            return wrapper(original, *arguments, **keywords)

        setattr(owner, name, function if original is member else classmethod(function))

    return replace


def inside(function: Any) -> Callable[[Callable[..., Any]], None]:
    """The same for a plain function that a program may have imported by name already. It stays the
    same object, and gets other code."""
    original = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    original.__kwdefaults__ = function.__kwdefaults__

    def replace(wrapper: Callable[..., Any]) -> None:
        function.__code__ = _hand_on.__code__
        function.__kwdefaults__ = {"_quip_to": partial(wrapper, original)}
        function.__wrapped__ = original  # For inspect.signature.

    return replace


def _hand_on(*arguments: Any, _quip_to: Any, **keywords: Any) -> Any:
    return _quip_to(*arguments, **keywords)
