"""Saves a finished run. It may have taken hours, so a failure must not lose it."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path

from quip_torch import checkpoint
from quip_torch.cli.output import REPORT, RESCUED, follow_umask
from quip_torch.language_model import LanguageModel, Tokenizer
from quip_torch.report import Report


def save(model: LanguageModel, tokenizer: Tokenizer, report: Report, folder: Path) -> None:
    def everything(folder: Path) -> str:
        _save_pretrained(model, folder)
        tokenizer.save_pretrained(folder)
        (folder / REPORT).write_text(report.to_json(), encoding="utf-8")
        follow_umask(folder)
        return f"the finished model is in {folder}"

    def tensors(folder: Path) -> str:
        checkpoint.save(model, path := folder / "model.safetensors")
        return f"its tensors are in {path}, which quip_torch.load reads into the dense model"

    try:
        everything(folder)
    except Exception as error:
        shutil.rmtree(folder, ignore_errors=True)
        # The first may be on another disk, and the second is beside the output.
        places = Path(tempfile.gettempdir()), folder.parents[1]
        outcome = _rescue((everything, tensors), places)
        raise ValueError(f"cannot save the model: {error}; {outcome}") from error


def _save_pretrained(model: LanguageModel, folder: Path) -> None:
    """transformers loads settings for generation that it refuses to save, such as a temperature
    without sampling. They are written here, as they came."""
    settings = model.generation_config
    model.generation_config = type(settings)()
    try:
        model.save_pretrained(folder)
    finally:
        model.generation_config = settings
    settings.to_json_file(folder / "generation_config.json")


def _rescue(writers: Sequence[Callable[[Path], str]], places: Sequence[Path]) -> str:
    for write, place in product(writers, places):
        with suppress(Exception), ExitStack() as unless_written:
            kept = Path(tempfile.mkdtemp(prefix=RESCUED, dir=place))
            unless_written.callback(shutil.rmtree, kept)
            outcome = write(kept)
            unless_written.pop_all()
            return outcome
    return "nor could it be kept elsewhere; --work-folder keeps each layer as it is finished"
