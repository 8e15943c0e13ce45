"""The quantized layers."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self, Unpack

from quip_torch import dense
from quip_torch.computed import computed
from quip_torch.host import Host
from quip_torch.library import ops
from quip_torch.options import Options, encode

# A layer's buffers, in the operators' order. docs/format.md describes them.
ENTRIES = (
    *("codes", "row_scale", "in_scale", "centre", "out_scale", "out_bias"),
    *("in_factors", "in_permutation", "out_factors", "out_permutation", "header"),
)


def named_state(tensors: Sequence[Tensor]) -> dict[str, Tensor]:
    return dict(zip(ENTRIES, tensors, strict=True))


def take_states(stored: dict[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    """Removes the quantized layers from a checkpoint's tensors, and returns them by name."""
    # A model may have its own tensor called `codes` or `header`, and a damaged layer may lack an
    # entry and must be refused. So a layer is known by holding most of the entries.
    parts = (name.rpartition(".") for name in stored)
    counts = Counter(path for path, _, entry in parts if entry in ENTRIES)
    states = {}
    for path in [path for path, count in counts.items() if count > len(ENTRIES) // 2]:
        prefix = path + "." if path else ""
        # save_pretrained adds a dummy weight, to stop a loader that does not know quip.
        stored.pop(prefix + "weight", None)
        names = [name for name in ENTRIES if prefix + name in stored]
        states[path] = {name: stored.pop(prefix + name) for name in names}
    return states


def check_state(state: Mapping[str, Tensor]) -> list[int]:
    """Gives the header's values."""
    header = state.get("header")
    if header is None or header.dtype != torch.int64 or header.dim() != 1 or header.is_meta:
        raise TypeError(f"quip: header must be a vector of int64, got {header!r:.80}")
    # Another version may have other entries, so the version is checked before they are read.
    ops._check_state([], header.tolist())
    if missing := [name for name in ENTRIES if name not in state]:
        raise ValueError(f"quip: a layer's state must have {missing[0]}, got {', '.join(state)}")
    ops._check_state([state[name] for name in ENTRIES[:-1]], header.tolist())
    return header.tolist()


def _change_class(module: nn.Module, kind: type[nn.Module]) -> None:
    """In place, so that the module keeps its hooks, its mode and every parent that holds it."""
    for name in ("weight", "bias"):
        if hasattr(module, name):
            delattr(module, name)
    module.__class__ = kind


class QuIPLinear(nn.Module):
    """A linear layer at 2, 3, 4, 6 or 8 bits per weight. The output has the input's type.

    It holds buffers and no parameters. They move between devices but keep their types.
    """

    codes: Tensor
    row_scale: Tensor
    in_scale: Tensor
    centre: Tensor
    out_scale: Tensor
    out_bias: Tensor
    in_factors: Tensor
    in_permutation: Tensor
    out_factors: Tensor
    out_permutation: Tensor
    weight_sample: Tensor

    __jit_unused_properties__ = ["weight", "bias"]

    def __init__(self, state: Mapping[str, Tensor], dtype: torch.dtype = torch.float32) -> None:
        """`state` is a state_dict of this class. `dtype` is that of the weight it stands for."""
        super().__init__()
        self.set_state(state, dtype)

    @classmethod
    def from_linear(cls, linear: nn.Module, inputs: Tensor, **options: Unpack[Options]) -> Self:
        """A quantized copy of an nn.Linear or Conv1D, for inputs like these (..., in_features)."""
        kind = dense.linear_class(linear)
        if kind is None:
            raise TypeError(
                f"quip: linear must be an nn.Linear or a Conv1D, got a {type(linear).__name__}"
            )
        if not isinstance(inputs, Tensor):
            raise TypeError(f"quip: inputs must be a tensor, got a {type(inputs).__name__}")
        weight, bias = dense.weight_and_bias(linear)
        with Host().serve() as handle:
            tensors = ops._quantize_layer(handle, encode(options), weight, bias, inputs.detach())
        return cls(named_state(tensors), weight.dtype).train(linear.training)

    @classmethod
    def convert(cls, layer: nn.Module, state: Mapping[str, Tensor]) -> Self:
        """Turns a layer of the state's shape into one of this class, in place."""
        dtype = None
        if not isinstance(layer, cls):
            dtype = dense.weight_and_bias(layer)[0].dtype
            _change_class(layer, cls)
        assert isinstance(layer, cls)
        layer.set_state(state, dtype)
        return layer

    def set_state(self, state: Mapping[str, Tensor], dtype: torch.dtype | None = None) -> None:
        # The operators take the header as integers, which a compiler then knows as constants.
        self.header_values = check_state(state)
        self.bits, self.in_features, self.out_features = self.header_values[2:5]
        for name in ENTRIES:
            self.register_buffer(name, state[name])
        sample = torch.zeros((), dtype=dtype or self.weight_sample.dtype, device=self.codes.device)
        self.register_buffer("weight_sample", sample, persistent=False)

    def state(self) -> list[Tensor]:
        """The operators' argument of that name."""
        return [
            self.codes,
            self.row_scale,
            self.in_scale,
            self.centre,
            self.out_scale,
            self.out_bias,
            self.in_factors,
            self.in_permutation,
            self.out_factors,
            self.out_permutation,
        ]

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = torch.ops.quip.linear(input, self.state(), self.header_values)
        return output

    def dequantize(self) -> Tensor:
        """The dense weight that the codes stand for, (out_features, in_features)."""
        weight: Tensor = ops.dequantize(self.state(), self.header_values)
        return weight.to(self.weight_sample.dtype)

    @property
    def weight(self) -> Tensor:
        """For code that reads it. Its values are computed at each use, which is slow."""
        return computed(self.weight_sample, (self.out_features, self.in_features), self.dequantize)

    @property
    def bias(self) -> Tensor | None:
        """The output for an input of zeros, computed like `weight`."""
        if self.out_bias.numel() == 0 and self.centre.numel() == 0:
            return None
        return computed(self.weight_sample, (self.out_features,), self._output_at_zero)

    def _output_at_zero(self) -> Tensor:
        bias = self.out_bias if self.out_bias.numel() else self.out_bias.new_zeros(())
        if self.centre.numel():
            weight = ops.dequantize(self.state(), self.header_values)
            bias = bias - (weight * self.centre).sum(1)
        return bias.to(self.weight_sample.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, bits={self.bits}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind `.to` and `.half`. A cast would round the scales or overflow the bias."""
        for name in ENTRIES:
            tensor = self.get_buffer(name)
            moved = fn(tensor)
            setattr(self, name, moved if moved.dtype == tensor.dtype else tensor.to(moved.device))
        self.weight_sample = fn(self.weight_sample)
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """Another width or recipe has entries of other shapes, so the state is taken as a whole."""
        if all(prefix + name in state_dict for name in ENTRIES):
            state = {name: state_dict[prefix + name] for name in ENTRIES}
            check_shape(prefix[:-1], state, (self.out_features, self.in_features))
            self.set_state(beside(self.codes, {name: state[name].clone() for name in ENTRIES}))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def check_shape(name: str, state: Mapping[str, Tensor], shape: Sequence[int]) -> None:
    """Checks a state that is meant for the layer `name`, whose weight has `shape`."""
    try:
        in_features, out_features = check_state(state)[3:5]
    except (TypeError, ValueError) as error:
        raise ValueError(f"quip: layer '{name}': {str(error).removeprefix('quip: ')}") from None
    if [out_features, in_features] != list(shape):
        raise ValueError(
            f"quip: layer '{name}' has shape {[out_features, in_features]}, "
            f"and the model's has {list(shape)}"
        )


def check_replacement(name: str, layer: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Checks that the layer `name` can be converted to the state that a checkpoint holds."""
    if not isinstance(layer, QuIPLinear):
        kind = dense.linear_class(layer)
        if reason := dense.obstacle(layer, kind) if kind else f"it is a {type(layer).__name__}":
            raise ValueError(f"quip: layer '{name}' is quantized, and in the model {reason}")
    weight = layer.weight if isinstance(layer, QuIPLinear) else dense.weight_and_bias(layer)[0]
    check_shape(name, state, weight.shape)


def beside(tensor: Tensor, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The state on the device of `tensor`, unless that is the meta device."""
    return {
        name: part if tensor.is_meta else part.to(tensor.device) for name, part in state.items()
    }


class QuIPEmbedding(nn.Module):
    """An embedding tied to a quantized head. It looks up the head's rows, and stores nothing."""

    weight_sample: Tensor

    __jit_unused_properties__ = ["weight"]

    def __init__(self, head: QuIPLinear) -> None:
        super().__init__()
        self.padding_idx: int | None = None
        self._tie(head)

    @classmethod
    def convert(cls, embedding: nn.Module, head: QuIPLinear) -> Self:
        """Turns an nn.Embedding into one of this class, in place."""
        _change_class(embedding, cls)
        assert isinstance(embedding, cls)
        embedding._tie(head)
        return embedding

    def _tie(self, head: QuIPLinear) -> None:
        # Not a child, or the head's buffers would be in a state_dict twice.
        self.head: QuIPLinear
        vars(self)["head"] = head
        self.num_embeddings, self.embedding_dim = head.out_features, head.in_features

    def __prepare_scriptable__(self) -> Self:
        """TorchScript cannot reach a module that is no child, so it is given the head's tensors."""
        self.head_state = self.head.state()
        self.head_header = self.head.header_values
        self.register_buffer("weight_sample", self.head.weight_sample, persistent=False)
        return self

    def forward(self, input: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            state, header, sample = self.head_state, self.head_header, self.weight_sample
        else:
            head = self.head
            state, header, sample = head.state(), head.header_values, head.weight_sample
        rows: Tensor = torch.ops.quip.embedding(input, state, header)
        return rows.to(sample.dtype)

    @property
    def weight(self) -> Tensor:
        return self.head.weight

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, bits={self.head.bits}"


def require_heads(model: nn.Module) -> None:
    """A tied embedding stores nothing, so a model cannot be saved without that embedding's head."""
    modules = set(model.modules())
    for path, module in model.named_modules():
        if isinstance(module, QuIPEmbedding) and module.head not in modules:
            raise ValueError(
                f"quip: the model must hold the head that '{path}' is tied to, got a "
                f"{type(model).__name__} without it; save the whole model"
            )
