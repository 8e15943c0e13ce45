"""Turns two traces, of different counts of tokens, into graphs for any count."""

import operator
from typing import Any, NamedTuple

import torch
from torch import fx

from quip_torch.generation.checks import Unsupported
from quip_torch.generation.cuts import Trace
from quip_torch.generation.recorder import Segment


class Size(NamedTuple):
    """One that grows in step with the count of tokens, or not at all."""

    slope: int
    base: int

    def at(self, count: Any) -> Any:
        scaled = count if self.slope == 1 else self.slope * count
        return scaled + self.base if self.base else scaled


class Source(NamedTuple):
    """All that a package is compiled from."""

    graph: fx.Graph
    inputs: list[tuple[torch.dtype, list[Size]]]
    most_tokens: int


def sources_of(first: Trace, second: Trace, most_tokens: int) -> list[Source]:
    """One for each segment. The traces may differ only in sizes, so this also finds a model that
    reads a tensor past the recorder, as with tolist, or that counts its own calls."""
    givens = first.model_tensors(), second.model_tensors()
    _require((first.attention, first.caches) == (second.attention, second.caches))
    _require(len(givens[0]) == len(givens[1]) and len(first.segments) == len(second.segments))
    _require(all(one is other or one.equal(other) for one, other in zip(*givens, strict=True)))
    merger = _Merger(first.count, second.count, most_tokens)
    return list(map(merger.source, first.segments, second.segments))


def token_axes(source: Source) -> list[int]:
    """For each input, its dimension of tokens, or -1."""
    axes = []
    for _, shape in source.inputs:
        growing = [size for size in shape if size.slope]
        if growing not in ([], [Size(1, 0)]):
            raise Unsupported("it does not keep the tokens apart")
        axes.append(shape.index(growing[0]) if growing else -1)
    return axes


def _require(is_alike: bool) -> None:
    if not is_alike:
        raise Unsupported("its work differs from one token to the next")


class _Merger:
    def __init__(self, first_count: int, second_count: int, most_tokens: int) -> None:
        self._most_tokens = most_tokens
        self._first_count, self._more = first_count, second_count - first_count

    def source(self, first: Segment, second: Segment) -> Source:
        _require(len(first.graph.nodes) == len(second.graph.nodes))
        self._graph = fx.Graph()
        self._copies: dict[fx.Node, fx.Node] = {}
        for node, twin in zip(first.graph.nodes, second.graph.nodes, strict=True):
            _require((node.target, list(node.kwargs)) == (twin.target, list(twin.kwargs)))
            arguments = self._merge(node.args, twin.args)
            keywords = {key: self._merge(own, twin.kwargs[key]) for key, own in node.kwargs.items()}
            self._copies[node] = self._graph.create_node(node.op, node.target, arguments, keywords)
        inputs = [
            (one.dtype, list(map(self._size, one.shape, other.shape)))
            for one, other in zip(first.inputs, second.inputs, strict=True)
        ]
        return Source(self._graph, inputs, self._most_tokens)

    def _size(self, one: int, other: int) -> Size:
        slope, rest = divmod(other - one, self._more)
        _require(rest == 0)
        return Size(slope, one - slope * self._first_count)

    def _merge(self, one: Any, other: Any) -> Any:
        if isinstance(one, list | tuple) and type(one) is type(other) and len(one) == len(other):
            return type(one)(map(self._merge, one, other))
        if repr(one) == repr(other):
            return self._copies[one] if isinstance(one, fx.Node) else one
        _require(type(one) is type(other) is int)
        slope, base = self._size(one, other)
        tokens, call = next(iter(self._copies.values())), self._graph.call_function
        count = call(torch.ops.aten.sym_size.int, (tokens, 1))
        return call(operator.add, (call(operator.mul, (count, slope)), base))
