"""Calibration tokens for a language model, from a text file."""

from pathlib import Path

from torch import Tensor

from quip_torch import text
from quip_torch.language_model import Tokenizer, encoder, start_tokens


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
