"""The files that are published beside a model's weights: tokenizer, processors, licence, code."""

import glob
import os
import re
import shutil
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import huggingface_hub
from transformers.utils.hub import cached_file

from quip_torch.cli.output import files_in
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
        kept, left_out = _divide(files_in(folder))
        others = {name for name in kept if not _is_readable(folder / name)}
        return cls(folder, sorted(set(kept) - others), sorted({*left_out, *others}))

    def copy_to(self, output: Path) -> None:
        """What the output holds already describes the new model, and stays."""
        for name in self.kept:
            if not (target := output / name).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(self.folder / name, target)


def _is_readable(path: Path) -> bool:
    return path.is_file() and os.access(path, os.R_OK)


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
