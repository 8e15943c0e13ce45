"""Traces one decoding step of a language model of transformers. It knows no model family.

A model with recurrent or convolutional states runs other code for many tokens than for one. So it
is traced on one token of each of several texts, and any other on several tokens of one.
"""

from contextlib import suppress
from functools import partialmethod
from typing import Any

import torch
from torch import Tensor
from transformers.cache_utils import DynamicCache

from quip_torch.generation import caches
from quip_torch.generation.checks import Unsupported, check_language_model, explained
from quip_torch.generation.cuts import IMPLEMENTATION, NO_LIMIT, OWN_ATTENTION, Slot, Trace
from quip_torch.generation.twin import twin_of
from quip_torch.language.language_model import LanguageModel


def traces(model: LanguageModel) -> list[Trace]:
    """Two, which differ in their tokens, their positions and their count."""
    texts = range(1, 4), range(2, 7)
    check_language_model(model, torch.device("cpu"))
    try:
        return [_trace(model, tokens, is_masked=False) for tokens in texts]
    except Unsupported:
        # Without a mask, OPT makes one of the cache's length. Other models read a mask's values.
        with suppress(Unsupported):
            return [_trace(model, tokens, is_masked=True) for tokens in texts]
        raise


def _trace(model: LanguageModel, tokens: range, is_masked: bool) -> Trace:
    """Each token also serves as its position."""
    ids, positions = torch.tensor([tokens]), torch.tensor([tokens])
    trace, own = Trace(ids, is_causal=True), twin_of(model, attention=IMPLEMENTATION)
    trace.slots[positions] = Slot.POSITIONS
    trace.most_positions = _fix_rotary_frequencies(own)
    example = DynamicCache(config=model.config)
    if caches.stateful(example):
        with explained("run"):
            model(ids.t(), cache=example, use_cache=True)
    before = caches.fixed_states(example)
    with trace.recording():
        if before:
            ids, positions = ids.t(), positions.t()
        mask = {"attention_mask": torch.ones_like(ids)} if is_masked else {}
        cache = _TracingCache(example, trace, positions)
        output = own(ids, position_ids=positions, cache=cache, use_cache=True, **mask)
        trace.states += zip(before, caches.fixed_states(cache), strict=True)
        trace.finish([output.logits.flatten(0, 1).float()])
    if len(trace.caches) != len(caches.attending(cache)):
        raise Unsupported(OWN_ATTENTION)
    return trace


def _fix_rotary_frequencies(twin: LanguageModel) -> int:
    """Some change with the text's length. Returns that length, up to which the twin is right."""
    lengths = [NO_LIMIT]
    for module in twin.modules():
        own = vars(module)
        if own.get("rope_type") == "longrope":
            lengths.append(module.config.rope_parameters["original_max_position_embeddings"])
        elif own.get("rope_type") == "dynamic":
            lengths.append(module.original_max_seq_len)
        else:
            continue
        own |= {"rope_type": "default", "inv_freq": module.original_inv_freq}
    return min(lengths)


class _TracingCache(DynamicCache):
    """It stores no keys, and shows the newest to the trace. It has the states of an `example`."""

    def __init__(self, example: DynamicCache, trace: Trace, positions: Tensor) -> None:
        vars(self).update(vars(example))
        self._trace, self._positions = trace, positions
        self._unused = caches.stateful(example)

    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        if [layer_idx] != list(caches.attending(self))[len(self._trace.cached) :][:1]:
            raise Unsupported(OWN_ATTENTION)
        self._trace.cached.append((key_states, value_states))
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> Any:
        """A tensor, as a static cache gives, so that the graph does not fix it."""
        return self._positions[0, 0]

    def _use_states(self, method: str, axis: int, *arguments: Any, **keywords: Any) -> Any:
        """A cut before each such layer lets equal ones share a package. The layer writes to copies,
        which become the segment's outputs."""
        place = arguments[axis] if axis < len(arguments) else keywords["layer_idx"]
        if (layer := self._unused.pop(place, None)) is not None:
            self._trace.recorder.cut([])
            layer.cumulative_length_linear = torch.zeros((), dtype=torch.int64)
            for states in (layer.conv_states, layer.recurrent_states):
                states |= {name: own.clone() for name, own in states.items() if own is not None}
        return getattr(super(), method)(*arguments, **keywords)

    get_conv_state: Any = partialmethod(_use_states, "get_conv_state", 0)
    get_recurrent_state: Any = partialmethod(_use_states, "get_recurrent_state", 0)
    update_conv_state: Any = partialmethod(_use_states, "update_conv_state", 1)
    update_recurrent_state: Any = partialmethod(_use_states, "update_recurrent_state", 1)
