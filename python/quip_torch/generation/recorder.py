"""Records the operators of one forward pass, as graphs that call quantized layers by number.

The graphs are the keys to the cache of packages, so every load needs them. This takes a fraction
of a second, where torch.export takes many seconds over a quantized model's thousands of buffers.
"""

import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from quip_torch.generation.checks import Unsupported, check_operator
from quip_torch.generation.lowering import lowered
from quip_torch.library import ops

aten = torch.ops.aten


class Layer(NamedTuple):
    state: list[Tensor]
    header: list[int]

    @property
    def in_features(self) -> int:
        return self.header[3]

    @property
    def out_features(self) -> int:
        return self.header[4]


class Segment:
    """The operators between two cuts. Its graph takes the `inputs`, and gives the `outputs`."""

    def __init__(self) -> None:
        self.graph = fx.Graph()
        self.inputs: list[Tensor] = []
        self.outputs: list[Tensor] = []
        self.calls: list[list[Layer]] = []  # The layers that share each call's input.
        self.nodes: dict[Tensor, fx.Node] = {}
        self._last_placeholder: fx.Node | None = None

    def take(self, tensor: Tensor) -> None:
        node = self.nodes[tensor] = self.graph.placeholder(f"input{len(self.inputs)}")
        if self._last_placeholder is not None:
            self._last_placeholder.append(node)  # Moves it up, before the operators.
        self._last_placeholder = node
        self.inputs.append(tensor)

    def close(self) -> None:
        layout: dict[str, Any] = {"memory_format": torch.contiguous_format}
        copy = partial(self.graph.call_function, aten.clone.default, kwargs=layout)
        self.graph.output(tuple(copy((self.nodes[tensor],)) for tensor in self.outputs))


class Recorder(TorchDispatchMode):
    """Every segment takes the `tokens` first, and then a stand-in for the pass's `handle`."""

    def __init__(self, tokens: Tensor, handle: Tensor) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._tokens, self._handle = tokens, handle
        self.segments: list[Segment] = []
        self._sources: dict[Tensor, Segment] = {}
        self._given_memory: set[int] = set()  # Of the tensors that no segment made.
        self._begin()

    def cut(self, outputs: Sequence[Tensor]) -> None:
        """Ends a segment. It gives these `outputs`, and what later segments use."""
        self._give(outputs)
        self._begin()

    def paused(self) -> AbstractContextManager[Any]:
        return _disable_current_modes()

    def given_zeros(self, *shape: int) -> Tensor:
        """A float32 tensor that comes from outside the segments."""
        with self.paused():
            return torch.zeros(shape, dtype=torch.float32, device="cpu")

    def finish(self, outputs: Sequence[Tensor]) -> None:
        self._give(outputs)
        for segment in self.segments:
            segment.close()

    def _begin(self) -> None:
        self._segment = Segment()
        self._segment.take(self._tokens)
        self._segment.take(self._handle)
        self.segments.append(self._segment)
        self._call_of: dict[fx.Node, fx.Node] = {}  # By its input, while a sibling may join it.

    def _give(self, outputs: Sequence[Tensor]) -> None:
        """Each comes from the segment that made it, or that last wrote to it."""
        for tensor in outputs:
            if (source := self._sources.get(tensor)) is None:
                raise Unsupported("it does not compute all of its outputs and states")
            if not any(tensor is other for other in source.outputs):
                source.outputs.append(tensor)

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        if function is ops._prepare.default:  # Seen only for tensors made in inference mode.
            return function(*arguments)
        if function is aten.lift_fresh.default:  # A literal, which the model may go on to change.
            function = aten.clone.default
        if loops := lowered(function, arguments):
            with self:
                return loops(*arguments)
        self._check(function, arguments, keywords)
        result = function(*arguments, **keywords)
        if function is ops.linear.default:
            node = self._multiply(arguments[0], self._layer(*arguments[1:]))
        elif function is ops.embedding.default:
            layer = self._layer(*arguments[1:])
            node = self._add_call(
                ops._step_look_up.default, arguments[0], features=layer.in_features
            )
            self._segment.calls[-1].append(layer)
        elif function is ops.gather_linear.default:
            layer = self._layer(*arguments[2:])
            node = self._add_call(
                ops._step_gather.default, *arguments[:2], features=layer.out_features
            )
            self._segment.calls[-1].append(layer)
        else:
            # In the graph a layer's output is a slice of its siblings', which has other strides.
            is_view = function in (aten.view.default, aten._unsafe_view.default)
            target = aten.reshape.default if is_view else function
            node = self._segment.graph.call_function(target, *self._as_nodes(arguments, keywords))
        self._bind(result, node)
        return result

    def _check(self, function: Any, arguments: Any, keywords: Any) -> None:
        check_operator(function, arguments, keywords)
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise Unsupported(f"it draws random numbers ({function})")
        for index, parameter in enumerate(function._schema.arguments):
            if parameter.alias_info is not None and parameter.alias_info.is_write:
                target = arguments[index] if index < len(arguments) else keywords[parameter.name]
                self._node_of(target)
                if target.untyped_storage().data_ptr() in self._given_memory:
                    raise Unsupported(f"it changes a tensor of its own ({function})")
                self._call_of.clear()

    def _layer(self, state: list[Tensor], header: list[int]) -> Layer:
        if any(entry.numel() and entry in self._sources for entry in state):
            raise Unsupported("it computes with a quantized layer's stored tensors")
        return Layer(list(state), list(header))

    def _add_call(self, function: Any, *inputs: Tensor, features: int) -> fx.Node:
        arguments = self._as_nodes(self._handle, len(self._segment.calls), *inputs, features)
        self._segment.calls.append([])
        return self._segment.graph.call_function(function, arguments)

    def _multiply(self, input: Tensor, layer: Layer) -> fx.Node:
        """Siblings share one call, whose output holds theirs side by side."""
        source = self._node_of(input)
        if source not in self._call_of:
            self._call_of[source] = self._add_call(ops._step_multiply.default, input, features=0)
        call: Any = self._call_of[source]
        _, index, _, first = call.args
        self._segment.calls[index].append(layer)
        call.update_arg(3, last := first + layer.out_features)
        return self._segment.graph.call_function(aten.slice.Tensor, (call, -1, first, last))

    def _as_nodes(self, *values: Any) -> Any:
        return fx.node.map_aggregate(
            values, lambda value: self._node_of(value) if isinstance(value, Tensor) else value
        )

    def _node_of(self, tensor: Tensor) -> fx.Node:
        if tensor not in self._segment.nodes:
            self._segment.take(tensor)
            if tensor in self._sources:
                self._give([tensor])
            elif not (tensor.is_cpu and tensor.layout == torch.strided and tensor.is_contiguous()):
                raise Unsupported("one of its tensors is not contiguous on the CPU")
            elif tensor.numel():
                self._given_memory.add(tensor.untyped_storage().data_ptr())
        return self._segment.nodes[tensor]

    def _bind(self, result: Any, node: fx.Node) -> None:
        if isinstance(result, Tensor):
            self._segment.nodes[result], self._sources[result] = node, self._segment
        elif isinstance(result, tuple | list):
            for index, part in enumerate(result):
                self._bind(part, self._segment.graph.call_function(operator.getitem, (node, index)))
