"""For each model: its inputs, and what is compared with the dense model's output."""

import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from torch import Tensor, nn

from ..sentences import sentences

Batch = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """The inputs of calibration, or those of evaluation."""

    text: Path
    photos: Path
    seed: int


@dataclass(frozen=True)
class Subject:
    dense: nn.Module
    examples: Callable[[Source], list[Any]]
    encode: Callable[[list[Any]], Batch]
    # Labels, which should be equal, or vectors, which should be parallel.
    result: Callable[[Any, Batch], Tensor]
    batch_size: int

    def batches(self, source: Source) -> list[Batch]:
        examples, size = self.examples(source), self.batch_size
        return [self.encode(examples[at : at + size]) for at in range(0, len(examples), size)]


def _labels(output: Any, batch: Batch) -> Tensor:
    labels: Tensor = getattr(output, "logits", output).argmax(-1)
    return labels[batch["labels"] >= 0] if "labels" in batch else labels


def _text(count: int) -> Callable[[Source], list[str]]:
    return lambda source: sentences(source.text, count)


def _tokenized(checkpoint: str) -> Callable[[list[str]], Batch]:
    tokenizer = hf.AutoTokenizer.from_pretrained(checkpoint)
    return lambda texts: dict(tokenizer(texts, padding=True, return_tensors="pt"))


def _photos(source: Source) -> list[Any]:
    from PIL import Image

    if not (files := sorted(source.photos.glob("*.jpg"))):
        raise ValueError(f"{source.photos} must hold photos named *.jpg, got none")
    return [Image.open(file).convert("RGB") for file in files]


def _noise(count: int, *shape: int) -> Callable[[Source], list[Tensor]]:
    return lambda source: list(
        torch.randn(count, *shape, generator=torch.Generator().manual_seed(source.seed))
    )


def minilm() -> Subject:
    def mean_state(output: Any, batch: Batch) -> Tensor:
        total: Tensor = (output.last_hidden_state * batch["attention_mask"][..., None]).sum(1)
        return total

    name = "sentence-transformers/all-MiniLM-L6-v2"
    return Subject(hf.AutoModel.from_pretrained(name), _text(576), _tokenized(name), mean_state, 48)


def distilbert() -> Subject:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    dense = hf.AutoModelForSequenceClassification.from_pretrained(name)
    return Subject(dense, _text(576), _tokenized(name), _labels, 48)


def flan_t5() -> Subject:
    """It predicts each token of the dense model's translations."""
    name = "google/flan-t5-small"
    dense, tokenized = hf.AutoModelForSeq2SeqLM.from_pretrained(name), _tokenized(name)

    def encode(texts: list[str]) -> Batch:
        batch = tokenized([f"Translate to German: {text}" for text in texts])
        labels = dense.generate(**batch, do_sample=False, max_new_tokens=32)[:, 1:]
        return batch | {"labels": labels.masked_fill(labels == dense.config.pad_token_id, -100)}

    return Subject(dense, _text(192), encode, _labels, 24)


def whisper() -> Subject:
    """It predicts each token of a synthetic clip's transcript."""
    from scipy.io import wavfile
    from scipy.signal import resample_poly

    name, sample_rate = "openai/whisper-tiny", 16_000
    processor = hf.AutoProcessor.from_pretrained(name)  # type: ignore[no-untyped-call]
    processor.tokenizer.set_prefix_tokens(language="en", task="transcribe")

    def encode(texts: list[str]) -> Batch:
        text = " " + " ".join(texts)
        with tempfile.NamedTemporaryFile(suffix=".wav") as file:
            command = ["espeak-ng", "-v", "en-us", "--stdin", "-w", file.name]
            subprocess.run(command, input=text.encode(), check=True)
            rate, samples = wavfile.read(file.name)
        speech = resample_poly(samples / 2**15, sample_rate, rate)
        batch = processor(speech, sampling_rate=sample_rate, return_tensors="pt")
        # The model puts the first token back, as it shifts the labels into its decoder's input.
        return {**batch, "labels": torch.tensor([processor.tokenizer.encode(text)[1:]])}

    return Subject(
        hf.AutoModelForSpeechSeq2Seq.from_pretrained(name), _text(48), encode, _labels, 3
    )


def _classifier(name: str) -> Subject:
    processor = hf.AutoImageProcessor.from_pretrained(name)
    dense = hf.AutoModelForImageClassification.from_pretrained(name)
    return Subject(
        dense, _photos, lambda photos: dict(processor(photos, return_tensors="pt")), _labels, 10
    )


def _untrained(dense: nn.Module, argument: str, examples: Callable[[Source], list[Any]]) -> Subject:
    def vectors(output: Any, _: Batch) -> Tensor:
        values: Tensor = output[0] if isinstance(output, tuple) else output
        return values.flatten(0, -2)

    return Subject(dense, examples, lambda rows: {argument: torch.stack(rows)}, vectors, 8)


def beit() -> Subject:
    import timm

    return _untrained(timm.create_model("beit_base_patch16_224"), "x", _noise(8, 3, 224, 224))


def encoder() -> Subject:
    stack = nn.TransformerEncoder(nn.TransformerEncoderLayer(512, 8, batch_first=True), 6)
    return _untrained(stack, "src", _noise(32, 128, 512))


def lstm() -> Subject:
    return _untrained(nn.LSTM(512, 512, 3, batch_first=True), "input", _noise(32, 128, 512))


SUBJECTS: dict[str, Callable[[], Subject]] = {
    "vit-base": lambda: _classifier("google/vit-base-patch16-224"),
    "resnet-50": lambda: _classifier("microsoft/resnet-50"),
    "minilm": minilm,
    "distilbert-sst2": distilbert,
    "flan-t5-small": flan_t5,
    "whisper-tiny": whisper,
    "beit-base": beit,
    "encoder": encoder,
    "lstm": lstm,
}
