"""Traces as a step that C++ has loaded. Its packages are found in the cache, or else compiled."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from quip_torch.generation import package
from quip_torch.generation.checks import Unsupported
from quip_torch.generation.cuts import Trace
from quip_torch.generation.layout import named_tensors
from quip_torch.generation.sources import sources_of
from quip_torch.library import ops

NOT_CACHED = "its step is not in the cache"
# By name. Each load of a package takes memory for good, so a model that changes back finds it here.
_kept: dict[str, Tensor] = {}


class Program(NamedTuple):
    handle: Tensor  # Of a Step in C++.
    packages: set[Path]
    tensors: dict[str, Tensor]


@contextmanager
def loaded(
    traces: Sequence[Trace],
    most_tokens: int,
    cached_only: bool = False,
    end_tokens: Sequence[int] = (),
) -> Iterator[Program]:
    """From two traces of different lengths. The packages' files may go when this ends."""
    if ops.kernel() == "reference":
        raise Unsupported("QUIP_KERNEL names no fused kernel")
    traced, again = traces
    sources = sources_of(traced, again, most_tokens)
    names = [package.file_name(source) for source in sources]
    fields = {
        "versions": ops._versions(),
        "features": package.target().features,
        "end_tokens": list(end_tokens),
    }
    tensors = named_tensors(traced, sources, names, fields)

    def program_in(folder: Path) -> Program:
        handle = ops._load_step(str(folder), list(tensors), list(tensors.values()))
        return Program(handle, {folder / name for name in names}, tensors)

    cache = package.cache_folder()
    if package.is_private(cache) and all(_loads(cache / name) for name in set(names)):
        yield program_in(cache)
        return
    if cached_only:
        raise Unsupported(NOT_CACHED)
    with package.writable_folder() as folder:
        by_name = dict(zip(names, sources, strict=True))
        lacking = {name: own for name, own in by_name.items() if not _loads(folder / name)}
        package.compile_into(folder, lacking)
        _kept.update({name: ops._load_package(str(folder / name)) for name in lacking})
        yield program_in(folder)


def _loads(path: Path) -> bool:
    try:
        _kept[path.name] = ops._load_package(str(path))
    except ValueError:  # It is missing or damaged.
        return False
    return True
