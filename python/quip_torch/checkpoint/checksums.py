"""The checksums of docs/format.md, for the files that other libraries write and read."""

import json
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor

from quip_torch.library import ops

_KEY = "quip.crc32"


def metadata_for(tensors: Iterable[tuple[str, Tensor]]) -> dict[str, str]:
    """It serves each shard."""
    return {_KEY: json.dumps({name: ops._checksum(name, tensor) for name, tensor in tensors})}


def check(file: str) -> None:
    """Refuses a safetensors file that does not match its checksums, if it has any."""
    from safetensors import safe_open  # Each of the libraries depends on it.

    with safe_open(file, "pt") as opened:
        if _KEY not in (opened.metadata() or {}):
            return
    ops._check_checkpoint(file)


def sort_metadata(file: Path) -> None:
    """safetensors writes it in a random order, so equal models would have unequal files."""
    with file.open("r+b") as opened:
        size = int.from_bytes(opened.read(8), "little")
        header = json.loads(opened.read(size))
        header["__metadata__"] = dict(sorted(header["__metadata__"].items()))
        opened.seek(8)
        opened.write(json.dumps(header, separators=(",", ":"), ensure_ascii=False).encode())


def add(file: str) -> None:
    """Writes a safetensors file again, with checksums."""
    ops._write_checkpoint(file, *ops._read_checkpoint(file))
