"""Large tensors in nameless files, so that a model may be larger than memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from quip_torch.library import ops

_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextmanager
def in_folder(folder: Path) -> Iterator[None]:
    """Turns `on_disk` on. It holds for all threads, so only a command may do this."""
    earlier = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(earlier)


@contextmanager
def on_disk() -> Iterator[None]:
    """The large CPU tensors that are made within it lie in the folder, if there is one."""
    if (folder := _folder.get()) is None:
        yield
        return
    try:
        ops._allocate_on_disk(bytes(folder))
        yield
    finally:
        ops._allocate_on_disk("")
