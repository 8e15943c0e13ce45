"""The output folder. It appears whole or not at all, and replaces only this command's files."""

import json
import os
import re
import tempfile
from contextlib import AbstractContextManager
from pathlib import Path

from quip_torch.cli.partial import REPLACED, Partial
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


class Output(AbstractContextManager["Output"]):
    """An empty `folder` to fill, which `finish` moves to `path`."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self._target, self._overwrite = path.resolve(), overwrite
        try:
            _require_free(self._target, overwrite)
            if self._target == Path.cwd() or self._target.is_mount():
                raise ValueError(
                    f"the output {path} cannot be replaced; name a new folder inside it"
                )
            # Beside the target, so that moving it there is a rename.
            self._nearest = next(parent for parent in self._target.parents if parent.exists())
            self.partial = Partial(self._nearest, self._target)
        except OSError as error:
            raise ValueError(f"cannot write the output {path}: {error.strerror}") from error
        self.folder = self.partial.path / "new"
        self.folder.mkdir()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        is_signal = kind in (KeyboardInterrupt, SystemExit)
        self.partial.close(is_stopped=is_signal and self.folder.exists())

    def finish(self) -> None:
        try:
            _require_free(self._target, self._overwrite)  # The work may have taken hours.
            _replace(self._target, self.folder, self.partial.path / REPLACED)
        except (ValueError, OSError) as error:
            kept = tempfile.mkdtemp(prefix=RESCUED, dir=self._nearest)
            self.folder.replace(kept)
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
