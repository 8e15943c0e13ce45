"""Saves a finished run. It may have taken hours, so a failure must not lose it."""

import json
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from quip_torch.base.report import Report
from quip_torch.checkpoint import checksums
from quip_torch.checkpoint.saving import save as save_checkpoint
from quip_torch.cli.companions import Companions
from quip_torch.cli.output import REPORT, RESCUED, files_in, follow_umask
from quip_torch.cli.terminal import listed
from quip_torch.cli.weights import Weights
from quip_torch.language.language_model import LanguageModel, Tokenizer


class Rest(NamedTuple):
    """What the source holds besides the model."""

    weights: Weights
    companions: Companions
    tokenizer: Tokenizer

    def account(self) -> dict[str, list[str]]:
        """The names of all that the model does not read, or that the output lacks."""
        read = {Path(path).name for path in self.weights.paths}
        read |= {re.sub(r"-\d+-of-\d+", "", name) + ".index.json" for name in read}
        return {
            "tensors_carried_over": list(self.weights.extra),
            "tensors_left_out": self.weights.stray,
            "files_left_out": [name for name in self.companions.left_out if name not in read],
        }

    def notes(self) -> list[str]:
        openings = (
            "tensors that the model does not read are carried over as they are",
            "tensors inside its layers that the model does not read are left out",
            "other weights, and files that are hidden, unreadable or not its own, are left out",
        )
        pairs = zip(openings, self.account().values(), strict=True)
        return [f"note: {opening}: {listed(names)}" for opening, names in pairs if names]


def save(model: LanguageModel, rest: Rest, report: Report, folder: Path) -> None:
    def everything(folder: Path) -> str:
        _save_pretrained(model, rest.weights.extra, folder)
        follow_umask(folder)
        rest.companions.copy_to(folder)
        if rest.companions.may_lack_tokenizer():
            rest.tokenizer.save_pretrained(folder)
        fields = json.loads(report.to_json()) | {"files": files_in(folder)} | rest.account()
        (folder / REPORT).write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")
        return f"the finished model is in {folder}"

    def tensors(folder: Path) -> str:
        save_checkpoint(model, path := folder / "model.safetensors")
        return f"its tensors are in {path}, which quip_torch.load reads into the dense model"

    try:
        everything(folder)
    except Exception as error:
        shutil.rmtree(folder, ignore_errors=True)
        # The first may be on another disk, and the second is beside the output.
        places = Path(tempfile.gettempdir()), folder.parents[1]
        outcome = _rescue((everything, tensors), places)
        raise ValueError(f"cannot save the model: {error}; {outcome}") from error


def _save_pretrained(model: LanguageModel, extra: dict[str, Tensor], folder: Path) -> None:
    """transformers loads settings for generation that it refuses to save, such as a temperature
    without sampling. They are written here, as they came."""
    # Tensors of one file may share memory, which transformers would take for a tie.
    apart = {name: tensor.clone() for name, tensor in extra.items()}
    settings = model.generation_config
    model.generation_config = type(settings)()
    try:
        with model.register_state_dict_post_hook(lambda _, state, *__: state.update(apart)):
            model.save_pretrained(folder, save_original_format=False)  # It renames none.
    finally:
        model.generation_config = settings
    for file in folder.glob("*.safetensors"):
        checksums.sort_metadata(file)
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
