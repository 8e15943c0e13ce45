"""Cuts a recorded pass at each attention, through the interfaces of transformers."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import eager_mask

from quip_torch.generation.checks import Unsupported, explained
from quip_torch.generation.recorder import Recorder

NO_LIMIT = sys.maxsize
IMPLEMENTATION = "quip_step"
NO_CUTS = "quip_whole"  # For a model whose attention is its own, and compiled with the rest.
_OWN_MASK = "it has an attention mask of its own"
OWN_ATTENTION = "it does not attend to each layer's keys through transformers' attention interface"
# What models also give to an attention function, and its mask already says or it does not need.
_HARMLESS_KEYWORDS = {
    *("position_ids", "use_cache", "sliding_window", "is_causal", "logits_to_keep"),
    *("output_attentions", "output_hidden_states", "output_router_logits", "return_dict"),
    "deterministic",
}


class Slot(IntEnum):
    """As in csrc/generation/step.h."""

    TOKENS, POSITIONS, MASK, TOKEN_TYPES, PASS = range(5)
    QUERY, KEY, VALUE, ATTENDED, SINKS, FIRST_INPUT = range(5, 11)


class CacheShape(NamedTuple):
    heads: int
    group: int
    key_width: int
    value_width: int
    window: int


class Attention(NamedTuple):
    cache: int
    adds_keys: bool
    has_sinks: bool
    gain: float
    cap: float  # Of the scores, or 0.


@dataclass(frozen=True)
class _Mask:
    """Whether (batch, head, query, key) is seen."""

    function: Callable[..., Tensor]
    local_size: int | None

    def __getitem__(self, index: Any) -> "_Mask":
        """Gemma 4 takes the rows whose logits are wanted, which here are all."""
        if type(index) is not tuple or any(
            own not in (slice(None), slice(0, None)) for own in index
        ):
            raise Unsupported(_OWN_MASK)
        return self


class Trace:
    """One pass over some `tokens`, (1, count), as segments."""

    def __init__(self, tokens: Tensor, is_causal: bool) -> None:
        self.count, self.is_causal = tokens.shape[1], is_causal
        handle = torch.zeros(1).byte()
        self.recorder = Recorder(tokens, handle)
        self.segments = self.recorder.segments
        # Of the tensors that the step itself supplies or reads.
        self.slots: dict[Tensor, int] = {tokens: Slot.TOKENS, handle: Slot.PASS}
        self.attention: dict[int, Attention] = {}  # By the segment that it follows.
        self.caches: list[CacheShape] = []
        self.cached: list[tuple[Tensor, Tensor]] = []  # The newest keys and values of each.
        self.states: list[tuple[Tensor, Tensor]] = []  # Each before the pass, and after it.
        self.results: list[Tensor] = []
        self.most_positions = NO_LIMIT
        # The first segment of an encoder's blocks, and the first after them.
        self.block_edges: list[int] = []

    @contextmanager
    def recording(self) -> Iterator[None]:
        before = _current.set(self)
        try:
            with explained("traced"), self.recorder:
                yield
        finally:
            _current.reset(before)

    def finish(self, results: Sequence[Tensor]) -> None:
        self.results = list(results)
        self.recorder.finish([*results, *(after for _, after in self.states)])

    def model_tensors(self) -> list[Tensor]:
        """The dense weights and constants that the segments take."""
        others = {tensor for segment in self.segments for tensor in segment.outputs}
        others |= {*self.slots, *(before for before, _ in self.states)}
        taken = dict.fromkeys(tensor for segment in self.segments for tensor in segment.inputs)
        return [tensor for tensor in taken if tensor not in others]

    def attend(
        self,
        parts: tuple[Tensor, Tensor, Tensor],
        sinks: Tensor | None,
        mask: _Mask | None,
        scoring: tuple[float, float],
    ) -> Tensor:
        """Takes (texts, heads, tokens, width), with either one text or one token."""
        query, key, value = (part.transpose(0, 2) if len(part) > 1 else part for part in parts)
        heads, widths = key.shape[1], (key.shape[3], value.shape[3])
        shape = CacheShape(heads, query.shape[1] // heads, *widths, self._window_of(mask))
        cache = self._cache_of(*parts[1:])
        operands = {Slot.QUERY: query} | ({} if sinks is None else {Slot.SINKS: sinks})
        if adds_keys := cache == len(self.caches):
            self.caches.append(shape)
            operands |= {Slot.KEY: key.transpose(1, 2), Slot.VALUE: value.transpose(1, 2)}
        if self.caches[cache : cache + 1] != [shape] or query.shape[::2] != (1, self.count):
            raise Unsupported(OWN_ATTENTION)
        self.attention[len(self.segments) - 1] = Attention(
            cache, adds_keys, sinks is not None, *scoring
        )
        slots = {part.to(torch.float32, copy=True): slot for slot, part in operands.items()}
        self.recorder.cut(list(slots))
        attended = self.recorder.given_zeros(1, self.count, query.shape[1], value.shape[3])
        self.slots |= {**slots, attended: Slot.ATTENDED}
        # A copy can outlive the next attention, and be changed in place.
        return (attended.transpose(0, 1) if len(parts[0]) > 1 else attended).to(
            query.dtype, copy=True
        )

    def _cache_of(self, key: Tensor, value: Tensor) -> int:
        if not self.is_causal:
            return len(self.caches)
        for index, (own_key, own_value) in enumerate(self.cached):
            if own_key is key and own_value is value:
                return index
        raise Unsupported(OWN_ATTENTION)

    def _window_of(self, mask: _Mask | None) -> int:
        """How many positions a query sees on one side, with its own."""
        if mask is None and not self.is_causal:
            raise Unsupported(OWN_ATTENTION)
        if mask is None:
            return NO_LIMIT
        window = mask.local_size + (not self.is_causal) if mask.local_size else NO_LIMIT
        # Just past the window, attention in chunks differs from a sliding one.
        query = min(window, 1 << 16) + 1
        with self.recorder.paused():
            keys, zero = torch.arange(2 * query + 2), torch.tensor(0)
            seen = mask.function(zero, zero, torch.tensor(query), keys).expand_as(keys)
            expected = (keys - query).abs() < window
            if seen.equal(expected & (keys <= query) if self.is_causal else expected):
                return window
        kind = "causal" if self.is_causal else "to the whole text"
        raise Unsupported(f"its attention is neither {kind} nor in a sliding window")


_current: ContextVar[Trace] = ContextVar("trace")


def _describe_mask(
    mask_function: Any, local_size: int | None = None, use_vmap: bool = False, **_: Any
) -> _Mask:
    if use_vmap:
        raise Unsupported(_OWN_MASK)
    return _Mask(mask_function, local_size)


def _whole_mask(**arguments: Any) -> Any:
    """To skip the mask where nothing is padded, transformers would read its values."""
    arguments["allow_is_bidirectional_skip"] = False
    return eager_mask(**arguments)


def _attend(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Any,
    dropout: float = 0.0,
    scaling: float | None = None,
    softcap: float | None = None,
    s_aux: Tensor | None = None,
    **keywords: Any,
) -> tuple[Tensor, None]:
    if not isinstance(attention_mask, _Mask | None):
        raise Unsupported(OWN_ATTENTION)
    for name, given in keywords.items():
        if given is not None and name not in _HARMLESS_KEYWORDS:
            raise Unsupported(f"its attention takes {name}")
    scoring = float(query.shape[3] ** -0.5 if scaling is None else scaling), float(softcap or 0)
    return _current.get().attend((query, key, value), s_aux, attention_mask, scoring), None


AttentionInterface.register(IMPLEMENTATION, _attend)
AttentionMaskInterface.register(IMPLEMENTATION, _describe_mask)
AttentionMaskInterface.register(NO_CUTS, _whole_mask)
