"""From a step's logits to the next token, with the distribution that transformers would give.

On a CPU, transformers' way takes as long as a small model: it sorts the vocabulary, and draws a
random number for each of its tokens.
"""

import math
from typing import Any

import torch
from torch import Tensor
from transformers.generation import logits_process as stock

from quip_torch.generation import graph
from quip_torch.library import ops

# What `_sample` does by itself, in this order. Each has a setting of the same name there.
_WARPERS = {
    stock.TemperatureLogitsWarper: "temperature",
    stock.TopKLogitsWarper: "top_k",
    stock.TopPLogitsWarper: "top_p",
    stock.MinPLogitsWarper: "min_p",
}


class Chooser:
    def __init__(
        self,
        processors: list[Any],
        samples: bool,
        device: torch.device,
        generator: torch.Generator | None = None,
    ) -> None:
        self._draws: Any = {"generator": generator, "dtype": torch.float64, "device": "cpu"}
        self._samples, self._on_cpu = samples, device.type == "cpu"
        first = list(processors)
        self._settings: dict[str, Any] = {}
        for kind, name in reversed(_WARPERS.items()) if samples and self._on_cpu else ():
            if first and type(first[-1]) is kind and _drops_plainly(first[-1]):
                self._settings[name] = getattr(first.pop(), name)
        self._first, self._warpers = list(map(_quicker, first)), processors[len(first) :]

    def __call__(
        self, tokens: Tensor, logits: Tensor, scored: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Each text's token, (texts, 1), and if `scored` the scores after every processor."""
        scores = _processed(self._first, tokens, logits)
        if not scored:
            return self._choose(scores, self._settings), None
        # Of tokens that tie at top_p's limit, the scores may keep others than `_sample` would.
        scores = _processed(self._warpers, tokens, scores)
        return self._choose(scores, {}), scores

    def _choose(self, scores: Tensor, settings: dict[str, Any]) -> Tensor:
        if self._on_cpu and self._samples:
            draws = torch.rand(len(scores), **self._draws).tolist()
            rows = zip(scores, draws, strict=True)
            return torch.tensor([[ops._sample(*row, **settings)] for row in rows], device="cpu")
        if self._on_cpu:  # numpy's is vectorized, and ten times as fast as torch's.
            return torch.from_numpy(scores.numpy().argmax(-1)[:, None])
        if self._samples:
            with graph.capturing:
                return torch.multinomial(scores.softmax(-1), num_samples=1)
        return scores.argmax(-1, keepdim=True)


def _processed(processors: list[Any], tokens: Tensor, scores: Tensor) -> Tensor:
    """transformers' list of them inspects each one's signature at every token."""
    for processor in processors:
        scores = processor(tokens, scores)
    return scores


def _drops_plainly(warper: Any) -> bool:
    filler = getattr(warper, "filter_value", -math.inf)
    return bool(filler == -math.inf and getattr(warper, "min_tokens_to_keep", 1) == 1)


def _quicker(processor: Any) -> Any:
    kind = type(processor)
    if kind is stock.MinLengthLogitsProcessor:
        return _Ban(processor.eos_token_id, processor.min_length)
    if kind is stock.MinNewTokensLengthLogitsProcessor:
        length = processor.prompt_length_to_skip + processor.min_new_tokens
        return _Ban(processor.eos_token_id, length)
    if kind is stock.SuppressTokensLogitsProcessor:
        return _Ban(processor.suppress_tokens, math.inf)
    return processor


class _Ban:
    """Rules out some tokens up to a length. transformers searches the vocabulary for them anew."""

    def __init__(self, banned: Tensor, length: float) -> None:
        self._banned, self._length = banned, length
        self._places: Tensor | None = None

    def __call__(self, tokens: Tensor, scores: Tensor) -> Tensor:
        if tokens.shape[-1] >= self._length:
            return scores
        if self._places is None:
            banned = self._banned.to(scores.device, torch.int64)
            self._places = banned[(banned >= 0) & (banned < scores.shape[-1])]
        return scores.index_fill(-1, self._places, -math.inf)
