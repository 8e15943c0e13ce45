"""A pass of torch.compile that gives layers with one input, such as q, k and v, one operator."""

from collections import defaultdict
from typing import Any

import torch
from torch import fx
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

from quip_torch.library import ops


class JoinSiblings(CustomGraphPass):
    """It runs where the graph writes no tensor in place, so one node always has one value."""

    def __call__(self, graph: fx.Graph) -> None:
        by_input: dict[Any, list[fx.Node]] = defaultdict(list)
        for node in graph.nodes:
            # A state that is the graph's input is also there where the first sibling runs.
            if node.target is ops.linear.default and all(
                entry.op == "placeholder" for entry in node.args[1]
            ):
                by_input[node.args[0]].append(node)
        for siblings in by_input.values():
            if len(siblings) > 1:
                _join(graph, siblings)

    def uuid(self) -> Any:
        """Part of the key to torch's cache of compiled graphs."""
        return get_hash_for_files((__file__,))


def _join(graph: fx.Graph, siblings: list[Any]) -> None:
    states = [entry for node in siblings for entry in node.args[1]]
    headers = [value for node in siblings for value in node.args[2]]
    sizes = [len(node.args[2]) for node in siblings]
    with graph.inserting_before(siblings[0]):
        input = siblings[0].args[0]
        joined = _call(graph, ops._linear_siblings.default, input, states, headers, sizes)
        first = 0
        for node in siblings:
            last = first + node.meta["val"].shape[-1]
            node.replace_all_uses_with(
                _call(graph, torch.ops.aten.slice.Tensor, joined, -1, first, last)
            )
            first = last
    for node in siblings:
        graph.erase_node(node)


def _call(graph: fx.Graph, function: Any, *arguments: Any) -> fx.Node:
    """The compiler needs each node's result, as a tensor with no values."""
    node = graph.call_function(function, arguments)
    node.meta["val"] = function(*fx.map_arg(arguments, lambda given: given.meta["val"]))
    return node
