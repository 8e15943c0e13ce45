"""The quantized LSTM and GRU."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from quip_torch.base.import_hook import when_imported
from quip_torch.library import ops
from quip_torch.modules import dense
from quip_torch.modules.computed import FIXED
from quip_torch.modules.linear import layers_for
from quip_torch.modules.matrix import QuIPMatrix
from quip_torch.modules.quantized import Quantized, dense_if_built
from quip_torch.modules.state import State


def recur(
    module: Any,
    operator: Callable[..., list[Tensor]],
    matrices: tuple[Any, ...],
    input: Tensor | PackedSequence,
    hx: Any = None,
) -> tuple[Any, Any]:
    """The forward of nn.LSTM and nn.GRU, through quip::recurrent or its probe."""
    packed = input if isinstance(input, PackedSequence) else None
    values = input.data if isinstance(input, PackedSequence) else input
    is_lstm, batch_dim = module.mode == "LSTM", 0 if module.batch_first else 1
    is_single = packed is None and values.dim() == 2
    if is_single:
        values = values.unsqueeze(batch_dim)

    if hx is None:
        batch = values.size(batch_dim) if packed is None else int(packed.batch_sizes[0])
        passes = module.num_layers * (2 if module.bidirectional else 1)
        widths = [module.proj_size or module.hidden_size, module.hidden_size][: 1 + is_lstm]
        hidden = [values.new_zeros(passes, batch, width) for width in widths]
    else:
        hidden = [part.unsqueeze(1) if is_single else part for part in (hx if is_lstm else [hx])]
        if packed is not None and packed.sorted_indices is not None:
            hidden = [part.index_select(1, packed.sorted_indices) for part in hidden]

    batch_sizes = None if packed is None else packed.batch_sizes
    settings = module.dropout, module.training, module.bidirectional, module.batch_first
    output, *hidden = operator(values, batch_sizes, hidden, *matrices, module.num_layers, *settings)
    if is_single:
        output, hidden = output.squeeze(batch_dim), [part.squeeze(1) for part in hidden]
    if packed is not None and packed.unsorted_indices is not None:
        hidden = [part.index_select(1, packed.unsorted_indices) for part in hidden]
    result = output if packed is None else PackedSequence(output, *packed[1:])
    return result, tuple(hidden) if is_lstm else hidden[0]


@cache
def _allow_compiling() -> None:
    """torch.compile refuses every subclass of nn.LSTM or nn.GRU without this, its one switch."""
    when_imported("torch._dynamo", lambda: setattr(torch._dynamo.config, "allow_rnn", True))


class _Recurrent(Quantized):
    """Each matrix is a child, quantized or dense: `weight_ih_l0` and its bias become `ih_l0`."""

    input_size: int
    hidden_size: int
    num_layers: int
    matrix_names: list[str]
    _flat_weights_names: list[str]

    _quip_added = ["matrix_names"]

    # The dense class's versions keep a list of its parameters up to date, for cuDNN.
    _apply = nn.Module._apply
    __getstate__ = nn.Module.__getstate__
    _replicate_for_data_parallel = nn.Module._replicate_for_data_parallel

    @classmethod
    def adopt(cls, module: nn.Module, states: Mapping[str, State]) -> None:
        """Turns a dense module into one of this class, in place."""
        layers = layers_for(dense.matrices_of(module), states, QuIPMatrix)
        del module._flat_weights, module._flat_weight_refs
        dense.replace_class(module, cls, list(module._parameters))
        vars(module)["matrix_names"] = list(layers)
        module._modules.update(layers._modules)
        _allow_compiling()

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)  # type: ignore[no-untyped-call]
        _allow_compiling()

    def forward(self, input: Tensor | PackedSequence, hx: Any = None) -> tuple[Any, Any]:
        states: list[Tensor] = []
        headers: list[int] = []
        for name in self.matrix_names:
            layer = getattr(self, name)
            if isinstance(layer, QuIPMatrix):
                states += layer.state()
                headers += layer.header_values
            elif type(layer) is nn.Linear:
                bias = layer.weight.new_empty(0) if layer.bias is None else layer.bias
                states += [layer.weight, bias]
                headers += [0]
            else:
                raise TypeError(
                    f"quip: '{name}' must be a QuIPMatrix or an nn.Linear, got a {type(layer)}"
                )
        return recur(self, ops.recurrent, (states, headers), input, hx)

    def _quip_parts(self) -> dict[str, str]:
        return {child: f"weight_{child}" for child in self.matrix_names}

    def flatten_parameters(self) -> None:
        """Models call this for cuDNN's sake. There is nothing to flatten."""

    def reset_parameters(self) -> None:
        raise RuntimeError(FIXED.format("reset_parameters"))

    @property
    def _flat_weights(self) -> list[Tensor]:
        """For the methods that it inherits, such as `check_forward_args`."""
        return [getattr(self, name) for name in self._flat_weights_names]

    def __getattr__(self, name: str) -> Any:
        """Serves the dense module's names, such as `weight_hh_l0`."""
        tensor, _, child = name.partition("_")
        if tensor in ("weight", "bias") and child in self.matrix_names:
            return getattr(getattr(self, child), tensor)
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}, num_layers={self.num_layers}"


def _recurrences(module: Any) -> list[dense.Matrix]:
    matrices = []
    for name in module._flat_weights_names:
        if (child := name.removeprefix("weight_")) != name:
            weight, bias = getattr(module, name), getattr(module, f"bias_{child}", None)
            matrices.append(
                dense.Matrix(
                    module, name, child, "recurrent", weight.detach(), dense.detached(bias)
                )
            )
    return matrices


_adapts = partial(
    dense.adapts,
    matrices=_recurrences,
    tensors=r"(weight|bias)_.._l\d+(_reverse)?",
    probed_forward=lambda module, sites, probes: partial(recur, module, probes.recur, (sites,)),
    rebuild=nn.RNNBase._init_flat_weights,
)


@_adapts("torch.nn.LSTM")
class QuIPLSTM(_Recurrent, nn.LSTM):  # type: ignore[misc]
    """What an nn.LSTM becomes."""

    __new__ = dense_if_built(nn.LSTM)


@_adapts("torch.nn.GRU")
class QuIPGRU(_Recurrent, nn.GRU):  # type: ignore[misc]
    """What an nn.GRU becomes."""

    __new__ = dense_if_built(nn.GRU)
