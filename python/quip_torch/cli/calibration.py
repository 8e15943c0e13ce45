"""The sequences that `quip-torch quantize` calibrates, tunes and judges on."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from quip_torch import text
from quip_torch.language_model import Tokenizer, encoder, start_tokens
from quip_torch.options import Options

SEQUENCES = 16
SEQUENCES_FOR_BEST = 32
HELD_OUT = 2
TUNING_STEPS = 100  # The library's default.
MOST_FRESH = 1000


class Shares(NamedTuple):
    """How many sequences serve each purpose, in the order in which `quantize` takes them."""

    calibration: int
    tuning: int
    held_out: int

    @classmethod
    def wanted(cls, sequences: int | None, options: Options) -> "Shares":
        """Those that the options name come out of `sequences`, and the others on top of them."""
        is_best = options["recipe"] == "best"
        sequences = sequences or (SEQUENCES_FOR_BEST if is_best else SEQUENCES)
        # Each step of tuning gets a sequence that no earlier step has seen.
        steps = options.get("tune_steps")
        fresh = (TUNING_STEPS if steps is None else min(steps, MOST_FRESH)) - sequences
        tuning = max(0, fresh) if is_best and options.get("tune_batches") is None else 0
        return cls(sequences, tuning, HELD_OUT if options.get("held_out") is None else 0)

    def within(self, count: int) -> "Shares":
        """A short text goes first to calibration, and last to tuning."""
        calibration = min(self.calibration, count)
        held_out = min(self.held_out, count - calibration)
        return Shares(calibration, min(self.tuning, count - calibration - held_out), held_out)

    def as_options(self) -> Options:
        options: Options = {}
        if self.tuning:
            options["tune_batches"] = self.tuning
        if self.held_out:
            options["held_out"] = self.held_out
        return options


def shuffled(tokens: Tensor, seed: int) -> Tensor:
    return tokens[torch.randperm(len(tokens), generator=torch.Generator().manual_seed(seed))]


def from_file(path: Path, field: str, tokenizer: Tokenizer, sequences: int, length: int) -> Tensor:
    """Up to `sequences` evenly spaced windows of the file's text, less its blank lines."""
    lines = text.read_corpus(path, field).split("\n")
    tokens = text.tokenize("\n".join(filter(str.strip, lines)), encoder(tokenizer))
    if len(tokens) < length:
        raise ValueError(
            f"the text {path} is too short: one sequence needs {length} tokens, got {len(tokens)}; "
            "pass more text, or a smaller --length"
        )
    return text.cut_windows(tokens, length, sequences, start_tokens(tokenizer))
