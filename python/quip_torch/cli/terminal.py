"""What the commands print. Names and text come from strangers, so none may steer a terminal."""

import re
import sys
import warnings
from collections.abc import Iterable

NAMES_SHOWN = 8

# Control characters other than tabs and line ends, and the bytes of a name that is not UTF-8.
_UNSAFE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]|\r(?!\n)")


def printable(text: str) -> str:
    """With each control character spelled out, as in a Python string."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def tell(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def one_line(problem: object) -> str:
    return " ".join(str(problem).removeprefix("quip: ").split())


def tell_warnings() -> None:
    """A warning may quote a name or a template from the model's folder."""
    warnings.showwarning = lambda message, *_, **__: tell(f"note: {one_line(message)}")


def listed(names: Iterable[str]) -> str:
    """The first few, with those that differ only in a layer's number as one."""
    kinds = list(dict.fromkeys(re.sub(r"(?<=\.)\d+(?=\.)", "*", name) for name in names))
    more = f" and {len(kinds) - NAMES_SHOWN} more" if len(kinds) > NAMES_SHOWN else ""
    return ", ".join(kinds[:NAMES_SHOWN]) + more
