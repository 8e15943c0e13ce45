"""What the commands write: notes, and a folder that appears whole or not at all."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

REPORT = "quip_report.json"  # It also marks a folder as this command's own.
RESCUED = "quip-rescued-"  # Begins the name of a result that could not go where it was meant to.


def tell(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def whole_folder(path: Path, overwrite: bool) -> Iterator[Path]:
    """An empty folder to fill, which becomes `path` only if the block ends without an error."""
    target = path.resolve()
    try:
        _require_free(target, overwrite)
        if target == Path.cwd() or target.is_mount():
            raise ValueError(f"the output {path} cannot be replaced; name a new folder inside it")
        # Beside the target, so that moving it there is a rename.
        nearest = next(parent for parent in target.parents if parent.exists())
        scratch = tempfile.TemporaryDirectory(prefix=".quip-partial-", dir=nearest)
    except OSError as error:
        raise ValueError(f"cannot write the output {path}: {error.strerror}") from error

    with scratch:
        new, old = Path(scratch.name, "new"), Path(scratch.name, "old")
        new.mkdir()
        yield new
        try:
            _require_free(target, overwrite)  # The work may have taken hours.
            _replace(target, new, old)
        except (ValueError, OSError) as error:
            kept = tempfile.mkdtemp(prefix=RESCUED, dir=nearest)
            new.replace(kept)
            raise ValueError(f"{error}; the finished model is in {kept}") from error


def _replace(target: Path, new: Path, old: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)


def follow_umask(folder: Path) -> None:
    """safetensors writes files that their owner alone can read."""
    os.umask(umask := os.umask(0o077))
    for file in folder.rglob("*"):
        if file.is_file():
            file.chmod(0o666 & ~umask)


def _require_free(path: Path, overwrite: bool) -> None:
    if not path.exists() or not any(path.iterdir()):
        return
    if not (path / REPORT).exists():
        raise ValueError(f"the output {path} holds other files; name a new or empty folder")
    if not overwrite:
        raise ValueError(f"the output {path} exists; pass --overwrite to replace it")
