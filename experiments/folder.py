"""A folder of finished measurements, all made with the same settings."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


class Folder:
    """One file a run. A file is replaced in one step, so a stop loses only the current work."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings = path, settings
        stamp = path / "settings.json"
        if stamp.exists():
            saved = _read(stamp)
            for key in sorted(saved.keys() | settings.keys()):
                if saved.get(key) != settings.get(key):
                    raise ValueError(
                        f"the results in {path} were made with {key} = {saved.get(key)}, "
                        f"not {settings.get(key)}; name another --output"
                    )
        elif path.exists() and any(path.iterdir()):
            raise ValueError(f"the output {path} holds other files; name a new or empty folder")
        path.mkdir(parents=True, exist_ok=True)
        _write(stamp, settings)
        (path / "runs").mkdir(exist_ok=True)

    def read(self, name: str) -> dict[str, Any]:
        """Empty if the run has not been made."""
        return _read(self._file(name)) if self._file(name).exists() else {}

    def write(self, name: str, result: dict[str, Any]) -> None:
        _write(self._file(name), result)

    def _file(self, name: str) -> Path:
        return self.path / "runs" / f"{name}.json"


def digest(*parts: object) -> str:
    """Of tensors, and of anything that JSON can hold."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            total.update(part.contiguous().flatten().view(torch.uint8).numpy(force=True).data)
        else:
            total.update(json.dumps(part).encode())
    return f"SHA-256 {total.hexdigest()[:12]}"


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}); delete it to make it again") from error


def _write(path: Path, content: dict[str, Any]) -> None:
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        partial.write_text(json.dumps(content, indent=1))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
