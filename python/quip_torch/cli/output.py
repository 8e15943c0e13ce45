"""The output folder. It appears whole or not at all, and replaces only this command's files."""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from quip_torch.cli.terminal import listed

REPORT = "quip_report.json"  # It also lists the files that this command wrote.
RESCUED = "quip-rescued-"  # Begins the name of a result that could not go where it was meant to.

# The files that transformers saves.
SAVED = re.compile(
    r"(generation_|tokenizer_)?config\.json|model(-\d+-of-\d+)?\.safetensors(\.index\.json)?"
    r"|tokenizer\.(json|model)|(vocab|added_tokens|special_tokens_map)\.json|merges\.txt"
    r"|chat_template\.jinja|additional_chat_templates/.*\.jinja"
)


def files_in(folder: Path) -> list[str]:
    """At any depth. A link counts as a file, wherever it leads."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def require_outside(output: Path, inputs: dict[str, Path | None]) -> None:
    """`inputs` are by the name of their argument."""
    for argument, path in inputs.items():
        if path is not None and path.resolve().is_relative_to(output.resolve()):
            raise ValueError(f"{argument} must lie outside the output, got {path}")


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
    if others := _not_written(path):
        raise ValueError(
            f"the output {path} must hold only files that this command wrote, "
            f"got {listed(others)}; move them, or name a new folder"
        )
    if not overwrite:
        raise ValueError(f"the output {path} exists; pass --overwrite to replace it")


def _not_written(folder: Path) -> list[str]:
    present = [name for name in files_in(folder) if name != REPORT]
    try:
        written = set(json.loads((folder / REPORT).read_bytes())["files"])
    except (ValueError, KeyError, TypeError):
        written = set(filter(SAVED.fullmatch, present))
    return [name for name in present if name not in written]
