"""Runs a causal language model of transformers one token at a time, for sampling."""

from typing import Any

from torch import Tensor
from transformers.cache_utils import Cache, DynamicLayer

from quip_torch.language.language_model import LanguageModel


class CachedStep:
    """One token of each sequence at a time, through the cache that the model makes itself."""

    def __init__(self, model: LanguageModel, length: int) -> None:
        self.model, self.length = model, length
        self.cache: dict[str, Cache] = {}  # By the argument's name, which depends on the version.

    def __call__(self, tokens: Tensor, position: int) -> Tensor:
        output = self.model(tokens.to(self.model.device), use_cache=True, **self.cache)
        if position == 0:
            self.cache = {name: part for name, part in output.items() if isinstance(part, Cache)}
            if not self.cache:
                raise ValueError(
                    f"{type(self.model).__name__} has no cache to sample text with; "
                    "calibrate on a text instead, as with --calibration"
                )
            for cache in self.cache.values():
                for index, layer in enumerate(cache.layers):
                    # One that attends to images stays empty.
                    if type(layer) is DynamicLayer and layer.is_initialized:
                        cache.layers[index] = _ReservedLayer(layer, self.length)
        logits: Tensor = output.logits[:, -1]
        return logits


class _ReservedLayer(DynamicLayer):  # type: ignore[no-untyped-call]
    """Grows in place. A DynamicLayer is copied at each step, and a static one is read whole."""

    def __init__(self, filled: Any, length: int) -> None:
        vars(self).update(vars(filled))
        # Not on disk: each step writes all over it, so the system would write it out without end.
        self.room = [
            states.new_empty(*states.shape[:-2], length, states.shape[-1])
            for states in (filled.keys, filled.values)
        ]
        self._write(0, filled.keys, filled.values)

    def update(
        self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        return self._write(self.get_seq_length(), key_states, value_states)

    def _write(self, position: int, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        end = position + keys.shape[-2]
        for room, states in zip(self.room, (keys, values), strict=True):
            room[..., position:end, :] = states
        self.keys, self.values = (room[..., :end, :] for room in self.room)
        return self.keys, self.values
