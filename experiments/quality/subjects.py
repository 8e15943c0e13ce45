"""For each model: the batches that it is calibrated on, and how a quantized copy is judged."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from quip_torch import evaluation, sample_batches
from quip_torch.cli import calibration, evaluate
from quip_torch.language_model import as_batches
from torch import Tensor

from .inputs import CALIBRATION_PHOTOS, EVALUATION_PHOTOS, SAMPLE_RATE, Source, speak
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


class Predictor(Subject):
    """Judged by the share of its top predictions that are the dense model's."""

    checkpoint: str
    auto_class: Any
    processor_class: Any = hf.AutoTokenizer
    batch_size = 24
    judged_batches = 25

    def __init__(self, texts: Texts) -> None:
        self.dense = self.auto_class.from_pretrained(self.checkpoint)
        self.processor = self.processor_class.from_pretrained(self.checkpoint)
        self.calibration = Source(texts.calibration, CALIBRATION_PHOTOS)
        self.evaluation = Source(texts.evaluation, EVALUATION_PHOTOS)

    def examples(self, source: Source, count: int) -> list[list[Any]]:
        """The raw inputs of each of `count` batches."""
        sentences = source.sentences(count * self.batch_size)
        return [sentences[first::count] for first in range(count)]

    def encode(self, examples: list[Any]) -> Batch:
        return dict(self.processor(examples, padding=True, return_tensors="pt"))

    def output(self, model: Any, batch: Batch) -> Tensor:
        predictions: Tensor = model(**batch).logits.argmax(-1)
        return predictions[batch["labels"] >= 0] if "labels" in batch else predictions

    def batches(self, run: Run) -> list[Batch]:
        return [*map(self.encode, self.examples(self.calibration, run.batches))]

    def judge(self, model: Any) -> dict[str, Any]:
        same = self.outputs(model) == self.dense_outputs
        return {"agreement": 100 * same.float().mean().item(), "inputs": len(same)}

    def outputs(self, model: Any) -> Tensor:
        return torch.cat([self.output(model, batch) for batch in self.judged])

    @cached_property
    def judged(self) -> list[Batch]:
        return [*map(self.encode, self.examples(self.evaluation, self.judged_batches))]

    @cached_property
    def dense_outputs(self) -> Tensor:
        return self.outputs(self.dense)


class DistilBERT(Predictor):
    checkpoint = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    auto_class = hf.AutoModelForSequenceClassification


class ViT(Predictor):
    checkpoint = "google/vit-base-patch16-224"
    auto_class = hf.AutoModelForImageClassification
    processor_class = hf.ViTImageProcessorPil
    batch_size = 4

    def examples(self, source: Source, count: int) -> list[list[Any]]:
        crops, size = source.crops(count * self.batch_size), self.batch_size
        return [crops[first : first + size] for first in range(0, len(crops), size)]

    def encode(self, examples: list[Any]) -> Batch:
        return dict(self.processor(examples, return_tensors="pt"))


class FlanT5(Predictor):
    """It predicts each token of the dense model's translations."""

    checkpoint = "google/flan-t5-small"
    auto_class = hf.AutoModelForSeq2SeqLM
    judged_batches = 4

    def encode(self, examples: list[Any]) -> Batch:
        batch = super().encode([f"Translate to German: {text}" for text in examples])
        labels = self.dense.generate(**batch, do_sample=False, max_new_tokens=32)[:, 1:]
        return batch | {"labels": labels.masked_fill(labels == self.processor.pad_token_id, -100)}


class Whisper(Predictor):
    """It predicts each token of a synthetic clip's transcript."""

    checkpoint = "openai/whisper-tiny"
    auto_class = hf.AutoModelForSpeechSeq2Seq
    processor_class = hf.AutoProcessor
    batch_size = 3  # Sentences in a clip.
    judged_batches = 8

    def encode(self, examples: list[Any]) -> Batch:
        text = " " + " ".join(examples)
        self.processor.tokenizer.set_prefix_tokens(language="en", task="transcribe")
        batch = self.processor(speak(text), sampling_rate=SAMPLE_RATE, return_tensors="pt")
        # The model puts the first token back, as it shifts the labels into its decoder's input.
        return {**batch, "labels": torch.tensor([self.processor.tokenizer.encode(text)[1:]])}


class MiniLM(Predictor):
    """The loss is the relative squared error of the last hidden states."""

    checkpoint = "sentence-transformers/all-MiniLM-L6-v2"
    auto_class = hf.AutoModel
    judged_batches = 8

    def options(self, run: Run) -> dict[str, Any]:
        options = super().options(run) | {"skip": ["pooler"], "forward": self.output}
        return options | ({"loss": torch.nn.functional.mse_loss} if "recipe" in options else {})

    def output(self, model: Any, batch: Batch) -> Tensor:
        states: Tensor = model(**batch).last_hidden_state
        return states[batch["attention_mask"].bool()]

    def judge(self, model: Any) -> dict[str, Any]:
        error = self.outputs(model) - self.dense_outputs
        return {"loss": (error.square().sum() / self.dense_outputs.square().sum()).item()}


@lru_cache(maxsize=1)  # The plan keeps a model's runs together.
def subject(model: str, texts: Texts, windows: int) -> Subject:
    if model == "gpt2":
        return LanguageModel("openai-community/gpt2", texts, windows)
    if model == "distilgpt2":
        return Blocks("distilbert/distilgpt2", texts, windows=4)
    predictors = {
        "distilbert-sst2": DistilBERT,
        "vit-base": ViT,
        "flan-t5-small": FlanT5,
        "whisper-tiny": Whisper,
        "minilm": MiniLM,
    }
    return predictors[model](texts)
