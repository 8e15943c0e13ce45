"""For each model: the batches that it is calibrated on, and how a quantized copy is judged."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from quip_torch import evaluation, sample_batches
from quip_torch.cli import calibration, evaluate
from quip_torch.language.language_model import as_batches
from torch import Tensor

from ..sentences import sentences
from .plan import Run

Batch = dict[str, Any]


@dataclass(frozen=True)
class Texts:
    calibration: Path
    evaluation: Path


class Subject(ABC):
    dense: Any

    def options(self, run: Run) -> dict[str, Any]:
        return {"bits": run.bits, "seed": run.seed, **run.options}

    @abstractmethod
    def batches(self, run: Run) -> list[Batch]: ...

    @abstractmethod
    def judge(self, model: Any) -> dict[str, Any]: ...


class LanguageModel(Subject):
    def __init__(self, checkpoint: str, texts: Texts, windows: int) -> None:
        self.dense = hf.AutoModelForCausalLM.from_pretrained(checkpoint)
        self.tokenizer = hf.AutoTokenizer.from_pretrained(checkpoint)
        self.texts, self.length = texts, self.dense.config.max_position_embeddings
        self.windows = evaluate.read_windows(
            texts.evaluation, "text", self.tokenizer, self.length, windows
        )

    def batches(self, run: Run) -> list[Batch]:
        if run.own_text:
            return sample_batches(self.dense, self.tokenizer, sequences=run.batches, seed=run.seed)
        size = (run.batches, self.length)
        tokens = calibration.from_file(self.texts.calibration, "text", self.tokenizer, *size)
        return as_batches(tokens, self.dense)

    def judge(self, model: Any) -> dict[str, Any]:
        return {"losses": evaluation.window_losses(model, self.windows).tolist()}


class Blocks(LanguageModel):
    """The head stays dense, so that all the loss is the blocks'."""

    def options(self, run: Run) -> dict[str, Any]:
        options = super().options(run) | {"skip": ["lm_head"]}
        if "recipe" not in options:
            options["forward"] = lambda model, batch: model.base_model(**batch)
        return options

    def judge(self, model: Any) -> dict[str, Any]:
        return {"loss": evaluation.compare(model, self.dense, self.windows).divergence.value}


class MiniLM(Subject):
    """The loss is the relative squared error of the last hidden states."""

    def __init__(self, texts: Texts) -> None:
        checkpoint = "sentence-transformers/all-MiniLM-L6-v2"
        self.dense = hf.AutoModel.from_pretrained(checkpoint)
        self.tokenizer = hf.AutoTokenizer.from_pretrained(checkpoint)
        self.calibration, self.judged = texts.calibration, self.encode(texts.evaluation, 8)

    def encode(self, file: Path, count: int) -> list[Batch]:
        found = sentences(file, 24 * count)
        parts = (found[first::count] for first in range(count))
        return [dict(self.tokenizer(part, padding=True, return_tensors="pt")) for part in parts]

    def batches(self, run: Run) -> list[Batch]:
        return self.encode(self.calibration, run.batches)

    def options(self, run: Run) -> dict[str, Any]:
        options = super().options(run) | {"skip": ["pooler"], "forward": self.output}
        return options | ({"loss": torch.nn.functional.mse_loss} if "recipe" in options else {})

    def output(self, model: Any, batch: Batch) -> Tensor:
        states: Tensor = model(**batch).last_hidden_state
        return states[batch["attention_mask"].bool()]

    def judge(self, model: Any) -> dict[str, Any]:
        actual, dense = (
            torch.cat([self.output(each, batch) for batch in self.judged])
            for each in (model, self.dense)
        )
        return {"loss": ((actual - dense).square().sum() / dense.square().sum()).item()}


@lru_cache(maxsize=1)  # The plan keeps a model's runs together.
def subject(model: str, texts: Texts, windows: int) -> Subject:
    if model == "gpt2":
        return LanguageModel("openai-community/gpt2", texts, windows)
    if model == "distilgpt2":
        return Blocks("distilbert/distilgpt2", texts, windows=4)
    return MiniLM(texts)
