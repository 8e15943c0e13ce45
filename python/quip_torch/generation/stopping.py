"""Stop strings, by decoding the last few tokens.

transformers' own criterion studies the whole vocabulary in each call of `generate`, which takes as
long as dozens of a small model's tokens, and fails on some tokenizers.
"""

from os.path import commonprefix
from typing import Any

import torch
from torch import Tensor
from transformers import StoppingCriteria

from quip_torch.language.language_model import Tokenizer


class StopStrings(StoppingCriteria):
    """Ends a text whose last token completes one of the strings. Tokens before `start` count for
    nothing."""

    def __init__(self, tokenizer: Tokenizer, stop_strings: str | list[str], start: int = 0) -> None:
        self.strings = [stop_strings] if isinstance(stop_strings, str) else stop_strings
        is_list = isinstance(self.strings, list | tuple) and len(self.strings) > 0
        if not (is_list and all(isinstance(own, str) and own for own in self.strings)):
            raise ValueError(
                f"stop strings must be strings that are not empty, got {stop_strings!r}"
            )
        self.tokenizer, self.start = tokenizer, start
        # A token has a byte or more. The spare one keeps a string's leading space.
        self.reach = 1 + max(len(string.encode()) for string in self.strings)

    def __call__(self, input_ids: Tensor, scores: Any, **_: Any) -> Any:
        tails = input_ids[:, max(self.start, input_ids.size(1) - self.reach) :].tolist()
        return torch.tensor(list(map(self._completes_one, tails)), device=input_ids.device)

    def _completes_one(self, tokens: list[int]) -> bool:
        text = self._decode(tokens)
        if not (found := [string for string in self.strings if string in text]):
            return False
        earlier = len(commonprefix([text, self._decode(tokens[:-1])]))
        return any(text.rindex(string) + len(string) > earlier for string in found)

    def _decode(self, tokens: list[int]) -> str:
        return str(self.tokenizer.decode(tokens, clean_up_tokenization_spaces=False))
