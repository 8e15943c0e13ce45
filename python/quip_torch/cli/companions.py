"""The files that are published beside a model's weights: tokenizer, processors, licence, code."""

import glob
import os
import re
import shutil
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import huggingface_hub
from transformers.utils.hub import cached_file

from quip_torch.cli.output import SAVED, files_in
from quip_torch.cli.terminal import tell

# A file of weights, or the index, a piece or an archive of one.
_WEIGHTS = re.compile(
    r"\.(safetensors|bin|pt|pth|ckpt|pt2|pte|distcp|nemo|gguf|ggml|llamafile|onnx|ort|engine"
    r"|mlmodel|h5|keras|pb|tflite|litertlm|msgpack|npz|ot|pdparams)"
    r"(\.index.*|[._]data.*|\.meta|\.tar.*|\.zip)?$"
)


class Companions(NamedTuple):
    """Paths within `folder`."""

    folder: Path
    kept: list[str]
    left_out: list[str]

    @classmethod
    def of(cls, model: str) -> "Companions":
        """Of a folder, or of a name on the Hub, from which it downloads those that are kept."""
        if Path(model).is_dir():
            return cls._on_disk(Path(model))
        try:
            kept, left_out = _divide(huggingface_hub.list_repo_files(model))
            wanted = [glob.escape(name) for name in kept]
            folder = huggingface_hub.snapshot_download(model, allow_patterns=wanted)
        except Exception as error:  # Being offline has a type for each client.
            tell(f"note: only the cached files of {model} are carried over, because: {error}")
            return cls._on_disk(Path(str(cached_file(model, "config.json"))).parent)
        return cls(Path(folder), kept, left_out)

    @classmethod
    def _on_disk(cls, folder: Path) -> "Companions":
        found = cls(folder, *_divide(files_in(folder)))
        return found._less({name for name in found.kept if not _is_own(folder / name, folder)})

    def without(self, text: Path | None) -> "Companions":
        """The calibration text may lie in the folder, and be private."""
        return self._less(
            {name for name in self.kept if text and (self.folder / name).samefile(text)}
        )

    def _less(self, names: set[str]) -> "Companions":
        return Companions(
            self.folder, sorted({*self.kept} - names), sorted({*self.left_out, *names})
        )

    def may_lack_tokenizer(self) -> bool:
        return any(SAVED.fullmatch(name) and not _WEIGHTS.search(name) for name in self.left_out)

    def copy_to(self, output: Path) -> None:
        """What the output holds already describes the new model, and stays."""
        for name in self.kept:
            if not (target := output / name).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                try:
                    mode = (self.folder / name).stat().st_mode
                except FileNotFoundError:  # It was listed before calibration.
                    tell(f"note: {name} has gone from the source, and is left out")
                    self.left_out.append(name)
                    continue
                shutil.copyfile(self.folder / name, target)
                target.chmod(target.stat().st_mode & (mode | 0o700))  # A private file stays so.


def _is_own(path: Path, folder: Path) -> bool:
    """A link could lead to any of the user's files, and an output is often uploaded."""
    homes = [home := folder.resolve()]
    if home.parent.name == "snapshots":  # The Hub's cache links each file to a blob.
        homes.append(home.parents[1] / "blobs")
    is_readable = path.is_file() and os.access(path, os.R_OK)
    return is_readable and any(map(path.resolve().is_relative_to, homes))


def _divide(names: list[str]) -> tuple[list[str], list[str]]:
    """Weights are left out, and so is a folder that holds any: it is the model in another form.
    So are hidden files, which belong to tools such as Git. A folder is named as a whole."""
    paths = [PurePosixPath(name) for name in names]
    unwanted = {path.parts[0] for path in paths if _WEIGHTS.search(path.name)}
    kept, left_out = [], set()
    for path in paths:
        ends = [
            depth + 1
            for depth, part in enumerate(path.parts)
            if part.startswith(".") or (depth == 0 and part in unwanted)
        ]
        if ends:
            left_out.add("/".join(path.parts[: ends[0]]))
        else:
            kept.append(str(path))
    return sorted(kept), sorted(left_out)
