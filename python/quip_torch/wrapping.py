"""Adds a step to another library's function, where that library offers no hook."""

from collections.abc import Callable
from functools import wraps
from inspect import getattr_static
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
