"""The sequences that `quip-torch quantize` calibrates, tunes and judges on."""

from pathlib import Path
from random import Random
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from quip_torch.base.options import Options
from quip_torch.cli.models import Source
from quip_torch.cli.terminal import tell
from quip_torch.language import text
from quip_torch.language.chat_template import Chats
from quip_torch.language.data import documents
from quip_torch.language.language_model import LanguageModel, Tokenizer, start_tokens
from quip_torch.language.samples import SEQUENCES, sample_batches
from quip_torch.library import ops

SEQUENCES_FOR_BEST = 2 * SEQUENCES
HELD_OUT = 2
TUNING_STEPS = 100  # The library's default.
MOST_FRESH = 2000
# Weights times tokens, that a thread tunes in a second. It was fitted to SmolLM2 on a Zen 5.
_TUNING_RATE = 3e10
_OPENING_TOKENS = 4


def tuning_steps(options: Options, config: Any, length: int) -> int:
    """Under a limit in seconds, it is a guess."""
    steps, seconds = options.get("tune_steps"), options.get("tune_seconds")
    if seconds is None:
        return TUNING_STEPS if steps is None else steps
    text = config.get_text_config()
    weights = text.hidden_size * (12 * text.hidden_size * text.num_hidden_layers + text.vocab_size)
    guess = seconds * torch.get_num_threads() * _TUNING_RATE / (weights * length)
    return int(guess if steps is None else min(steps, guess))


class Shares(NamedTuple):
    """How many sequences serve each purpose, in the order in which `quantize` takes them."""

    calibration: int
    tuning: int
    held_out: int

    @classmethod
    def wanted(cls, sequences: int | None, options: Options, config: Any, length: int) -> "Shares":
        """Those that the options name come out of `sequences`, and the others on top of them."""
        is_best = options["recipe"] == "best"
        sequences = sequences or (SEQUENCES_FOR_BEST if is_best else SEQUENCES)
        steps = tuning_steps(options, config, length)
        # A sequence teaches as much the second time, but more rounds would fit its noise.
        fresh = min(max(min(steps, TUNING_STEPS), steps // 2), MOST_FRESH) - sequences
        tuning = max(0, fresh) if is_best and options.get("tune_batches") is None else 0
        return cls(sequences, tuning, HELD_OUT if options.get("held_out") is None else 0)

    def as_options(self) -> Options:
        options: Options = {}
        if self.tuning:
            options["tune_batches"] = self.tuning
        if self.held_out:
            options["held_out"] = self.held_out
        return options


def sampled(
    model: LanguageModel,
    source: Source,
    shares: Shares,
    length: int,
    seed: int,
    work_folder: Path,
) -> Tensor:
    """The samples for tuning are drawn apart, so that a work folder serves any number of steps."""

    def draw(count: int, seed: int) -> Tensor:
        kept = (
            work_folder / f"samples-{source.digest(model.dtype, count, length, seed)}.safetensors"
        )
        if kept.exists():
            return cast(Tensor, ops._read_checkpoint(str(kept))[1][0])
        tell(f"Sampling {count} x {length} tokens from the model")
        batches = sample_batches(model, source.tokenizer, sequences=count, length=length, seed=seed)
        tokens = torch.cat([batch["input_ids"] for batch in batches]).cpu()
        ops._write_checkpoint(str(kept), ["tokens"], [tokens])
        return tokens

    tokens = draw(shares.calibration + shares.held_out, seed)
    if not shares.tuning:
        return tokens
    tuning = draw(shares.tuning, Random(seed).getrandbits(62))
    return torch.cat([tokens[: shares.calibration], tuning, tokens[shares.calibration :]])


def openings(sequences: Tensor) -> Tensor:
    """A batch of very short texts, with as many tokens as one of the sequences.

    A model makes its first token a sink for attention, and a mixture does that through a few
    experts. If rounding keeps a first token from them, the whole text goes wrong.
    """
    length = min(_OPENING_TOKENS, sequences.size(1))
    pieces = sequences.flatten().unfold(0, length, length)
    return pieces[torch.linspace(0, len(pieces) - 1, sequences.size(1) // length).long()]


def divide_file(
    path: Path, field: str, tokenizer: Tokenizer, wanted: Shares, length: int
) -> tuple[Tensor, Shares]:
    """A short text goes first to calibration, and last to tuning."""
    windows = from_file(path, field, tokenizer, 0, length)
    chosen = list(text.evenly_spaced(range(len(windows)), wanted.calibration + wanted.held_out))
    calibration, held_out = chosen[: wanted.calibration], chosen[wanted.calibration :]
    others = sorted(set(range(len(windows))).difference(chosen))
    tuning = list(text.evenly_spaced(others, wanted.tuning)) if wanted.tuning else []
    found = Shares(len(calibration), len(tuning), len(held_out))
    return windows[calibration + tuning + held_out], found


def from_file(path: Path, field: str, tokenizer: Tokenizer, sequences: int, length: int) -> Tensor:
    """Up to `sequences` evenly spaced windows of the file's text, less its blank lines."""
    chats = Chats(tokenizer)
    parts: list[str] = []
    for document in documents.read(path, field):
        whole = chats.as_text(document)
        # A chat template's blank lines are part of what the model will be given.
        parts += whole.split("\n") if isinstance(document, str) else [whole]
    tokens = text.tokenize("\n".join(filter(str.strip, parts)), chats.encode)
    if len(tokens) < length:
        raise ValueError(
            f"the text {path} is too short: one sequence needs {length} tokens, got {len(tokens)}; "
            "pass more text, or a smaller --length"
        )
    return text.cut_windows(tokens, length, sequences, start_tokens(tokenizer))
