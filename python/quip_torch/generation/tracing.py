"""One decoding step of a model of transformers, as graphs with an attention between each two.

It knows no model family. The library's interfaces for attention, masks and caches show where a
model attends, and to which positions.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.cache_utils import DynamicCache

from quip_torch.generation.checks import Unsupported, check_model, explained
from quip_torch.generation.recorder import OPERANDS, Recorder, Segment
from quip_torch.generation.twin import twin_of
from quip_torch.language.language_model import LanguageModel

ATTENDED_SLOT = 3
NO_WINDOW = sys.maxsize
_IMPLEMENTATION = "quip_step"
# What models also give to an attention function, and its mask already says or it does not need.
_HARMLESS_KEYWORDS = {
    *("position_ids", "use_cache", "sliding_window", "is_causal", "logits_to_keep"),
    *("output_attentions", "output_hidden_states", "output_router_logits", "return_dict"),
}


class Attention(NamedTuple):
    sizes: tuple[int, int, int, int]  # The first fields of AttentionShape in C++.
    gain: float
    cap: float  # Of the scores, or 0.
    window: int


@dataclass(frozen=True)
class Trace:
    """The last segment gives the logits after each token."""

    count: int  # Of tokens.
    segments: list[Segment]
    attention: list[Attention]
    slots: dict[Tensor, int]  # Of the tensors that the step itself supplies.

    def model_tensors(self) -> list[Tensor]:
        """The dense weights and constants that the segments take."""
        made = {tensor for segment in self.segments for tensor in segment.outputs[OPERANDS:]}
        taken = dict.fromkeys(tensor for segment in self.segments for tensor in segment.inputs)
        return [tensor for tensor in taken if tensor not in made and tensor not in self.slots]


def traces(model: LanguageModel, *texts: range) -> list[Trace]:
    check_model(model, torch.device("cpu"))
    own = twin_of(model)
    for config in (own.config, own.config.get_text_config()):
        config._attn_implementation = {"": _IMPLEMENTATION}
    try:
        return [_trace(own, tokens, is_masked=False) for tokens in texts]
    except Unsupported:
        # Without a mask, OPT makes one of the cache's length. Other models read a mask's values.
        with suppress(Unsupported):
            return [_trace(own, tokens, is_masked=True) for tokens in texts]
        raise


def _trace(model: LanguageModel, tokens: range, is_masked: bool) -> Trace:
    """Each token also serves as its position."""
    ids, positions, batch = torch.tensor([tokens]), torch.tensor([tokens]), torch.zeros(1).byte()
    recorder = Recorder(ids, batch)
    cache = _TracingCache(model, recorder, positions)
    with explained("traced"), recorder:
        mask = {"attention_mask": torch.ones_like(ids)} if is_masked else {}
        output = model(ids, position_ids=positions, cache=cache, use_cache=True, **mask)
        recorder.finish(output.logits[0].float())
    if len(cache.attention) != len(cache.layers):
        raise Unsupported(_OWN_ATTENTION)
    attention = [Attention(*terms, _window_of(mask)) for terms, mask in cache.attention]
    # As in the enum Slot in C++.
    slots = {ids: 0, batch: 1, positions: 2} | dict.fromkeys(cache.attended, ATTENDED_SLOT)
    return Trace(len(tokens), recorder.segments, attention, slots)


_OWN_ATTENTION = (
    "it does not attend to each layer's cache through transformers' attention interface"
)


class _Mask(NamedTuple):
    """Whether (batch, head, query, key) is seen."""

    function: Callable[..., Tensor]
    window: int


def _describe_mask(
    mask_function: Any, local_size: int | None = None, use_vmap: bool = False, **_: Any
) -> _Mask:
    if use_vmap:
        raise Unsupported("it has an attention mask of its own")
    return _Mask(mask_function, local_size or NO_WINDOW)


def _window_of(mask: _Mask | None) -> int:
    if mask is None:
        return NO_WINDOW
    # Just past the window, attention in chunks differs from a sliding one.
    query = min(mask.window, 1 << 20) + 1
    keys, zero = torch.arange(query + 2), torch.tensor(0)
    seen = mask.function(zero, zero, torch.tensor(query), keys)
    if not seen.equal((keys <= query) & (query - keys < mask.window)):
        raise Unsupported("its attention is neither causal nor in a sliding window")
    return mask.window


class _TracingCache(DynamicCache):
    """Stores nothing. It tags the newest keys, so that `_attend` knows their layer."""

    def __init__(self, model: LanguageModel, recorder: Recorder, position: Tensor) -> None:
        super().__init__(config=model.config)
        self.recorder, self.position = recorder, position
        self.attention: list[tuple[tuple[Any, float, float], _Mask | None]] = []
        self.attended: list[Tensor] = []

    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        if layer_idx != len(self.attention):
            raise Unsupported(_OWN_ATTENTION)
        vars(key_states)["quip_cached"] = self, value_states
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> Any:
        """A tensor, as a static cache gives, so that the graph does not fix it."""
        return self.position[0, 0]


def _attend(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Any,
    dropout: float = 0.0,
    scaling: float | None = None,
    softcap: float | None = None,
    **keywords: Any,
) -> tuple[Tensor, None]:
    cache, cached_value = vars(key).pop("quip_cached", (None, None))
    if cached_value is not value or not isinstance(attention_mask, _Mask | None):
        raise Unsupported(_OWN_ATTENTION)
    for name, given in keywords.items():
        if given is not None and name not in _HARMLESS_KEYWORDS:
            raise Unsupported(f"its attention takes {name}")
    _, query_heads, count, width = query.shape
    heads, value_width = key.shape[1], value.shape[3]
    gain = float(width**-0.5 if scaling is None else scaling)
    sizes = heads, query_heads // heads, width, value_width
    cache.attention.append(((sizes, gain, float(softcap or 0)), attention_mask))
    cache.recorder.cut(
        [part.float() for part in (query, key.transpose(1, 2), value.transpose(1, 2))]
    )
    cache.attended.append(cache.recorder.given_zeros(1, count, query_heads, value_width))
    # A copy can outlive the next attention, and be changed in place.
    return cache.attended[-1].to(query.dtype, copy=True), None


AttentionInterface.register(_IMPLEMENTATION, _attend)
AttentionMaskInterface.register(_IMPLEMENTATION, _describe_mask)
