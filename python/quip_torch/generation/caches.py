"""Moves what texts have read between a cache of transformers and a step."""

from typing import Any

from torch import Tensor
from transformers import cache_utils as stock

_ATTENDING = (stock.DynamicLayer, stock.DynamicSlidingWindowLayer)
_OTHERS = (
    stock.DummyLayer,
    stock.LinearAttentionLayer,
    stock.LinearAttentionAndFullAttentionLayer,
    stock.LinearAttentionAndSlidingWindowAttentionLayer,
)


def is_plain(cache: Any, with_states: bool = True) -> bool:
    """Whether it holds just keys and values, which grow with the text, and states of fixed size."""
    kinds = _ATTENDING + _OTHERS if with_states else _ATTENDING
    return (
        type(cache) is stock.DynamicCache
        and not cache.offloading
        and all(type(layer) in kinds for layer in cache.layers)
        and not any(getattr(layer, "record_past", False) for layer in stateful(cache).values())
    )


def attending(cache: Any) -> dict[int, Any]:
    """The layers that have keys and values, by their place."""
    return {at: own for at, own in enumerate(cache.layers) if isinstance(own, stock.DynamicLayer)}


def stateful(cache: Any) -> dict[int, Any]:
    kind = stock.LinearAttentionLayer
    return {at: own for at, own in enumerate(cache.layers) if isinstance(own, kind)}


def fixed_states(cache: Any) -> list[Tensor]:
    """The convolutional and recurrent ones."""
    return [
        state
        for layer in stateful(cache).values()
        for state in (*layer.conv_states.values(), *layer.recurrent_states.values())
        if state is not None
    ]


def states_of(cache: Any) -> list[Tensor]:
    """Each layer's keys and then its values, and after all those the `fixed_states`."""
    growing = [part for layer in attending(cache).values() for part in (layer.keys, layer.values)]
    return growing + fixed_states(cache)


def extend(cache: Any, states: list[Tensor], count: int, model: Any) -> None:
    """Adds `count` positions. `states` is as `states_of` gives them, but with only those."""
    given = iter(states)
    for place in attending(stock.DynamicCache(config=model.config)):  # `cache` may have none yet.
        cache.update(next(given).to(model.dtype), next(given).to(model.dtype), place)
    for state, latest in zip(fixed_states(cache), given, strict=True):
        state.copy_(latest)
    for layer in stateful(cache).values():
        layer.cumulative_length_linear += count
