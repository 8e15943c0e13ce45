"""transformers' own beam search, on a stand-in for the model whose passes are steps."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from quip_torch.generation.call import Call


def search(original: Callable[..., Any], call: Call, keywords: dict[str, Any]) -> Any:
    with call.prompts_read() as (texts, logits):
        stand_in = _StandIn(call.model, texts, logits)
        output = original(stand_in, call.tokens, **keywords)
        # A prompt's beams are alike up to its end, so what the cache holds needs no reordering.
        call.hand_back(texts, stand_in.appended)
    return output


class _StandIn:
    def __init__(self, model: Any, texts: Any, logits: Tensor) -> None:
        self._model, self._texts, self._first_logits = model, texts, logits
        self.appended = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def _prefill(self, *_: Any, **__: Any) -> Any:
        return SimpleNamespace(logits=self._first_logits[:, None])

    def prepare_inputs_for_generation(self, tokens: Tensor, **_: Any) -> dict[str, Tensor]:
        return {"tokens": tokens[:, -1:]}

    def __call__(self, tokens: Tensor, **_: Any) -> Any:
        self.appended += 1
        return SimpleNamespace(logits=self._texts.append(tokens)[:, None])

    def _update_model_kwargs_for_generation(self, output: Any, arguments: Any, **_: Any) -> Any:
        return arguments

    def _reorder_cache(self, cache: Any, beams: Tensor) -> Any:
        self._texts.select(beams.tolist())
        return cache
