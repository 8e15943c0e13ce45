"""A quantized matrix. Every quantized module is one, or keeps its weights in some."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from quip_torch.base import offloading
from quip_torch.base.host import Host
from quip_torch.base.options import encode
from quip_torch.library import ops
from quip_torch.modules import dense, history, prepared
from quip_torch.modules.computed import FIXED, computed
from quip_torch.modules.products import Operand, Window
from quip_torch.modules.quantized import Outline, Quantized, remember
from quip_torch.modules.state import (
    ENTRIES,
    State,
    beside,
    check_shape,
    check_state,
    completed,
    is_whole,
    named_state,
    shape_in,
    split_bias,
    with_bias,
)

# Rounding without calibration data needs this width to add little to a layer's error.
LEAST_BITS_UNCALIBRATED = 4
# The usual power of an input's importance in its scale: see csrc/rounding/rescaling.h.
_RESCALING_POWER = 0.4


class QuIPMatrix(Quantized):
    """A matrix and its bias, at 2, 3, 4, 6 or 8 bits per weight.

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
    _quip_added = [
        *ENTRIES,
        "weight_sample",
        "header_values",
        "bits",
        prepared.ATTRIBUTE,
        history.ATTRIBUTE,
    ]

    def __init__(self, state: State, dtype: torch.dtype = torch.float32) -> None:
        """`state` is a state_dict of this class. `dtype` is that of the weight it stands for."""
        nn.Module.__init__(self)  # Not that of nn.Linear, which would make a dense weight.
        self.set_state(state, dtype)

    @classmethod
    def _standing_for(cls, matrix: dense.Matrix, state: State) -> Self:
        """A layer for one matrix of another module."""
        layer = cls(state, matrix.weight.dtype)
        learns = matrix.module._parameters.get(matrix.parameter, matrix.weight).requires_grad  # type: ignore[union-attr]
        bias = None if matrix.bias is None else Outline(matrix.shape[:1], learns)
        remember(layer, nn.Linear, {"weight": Outline(matrix.shape, learns), "bias": bias})
        return layer

    def set_state(self, state: State, dtype: torch.dtype | None = None) -> None:
        # The operators take the header as integers, which a compiler then knows as constants.
        self.header_values = check_state(state)
        prepared.forget(self)
        vars(self).pop(history.ATTRIBUTE, None)
        self.bits, self.in_features, self.out_features = self.header_values[2:5]
        for name in ENTRIES:
            self.register_buffer(name, state[name])
        if not self.codes.is_meta:  # DistributedDataParallel needs all buffers on one device.
            self.register_buffer("header", state["header"].to(self.codes.device))
        sample = torch.zeros((), dtype=dtype or self.weight_sample.dtype, device=self.codes.device)
        self.register_buffer("weight_sample", sample, persistent=False)

    def state(self) -> list[Tensor]:
        """The operators' argument of that name."""
        state = [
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
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            # Other modules read the state too, so accelerate's hook may not have loaded it.
            is_elsewhere = state[0].is_meta is True  # Under torch.fx it is a proxy.
            if is_elsewhere:
                state = [offloading.fetch(self, name) for name in ENTRIES[:-1]]
        return state

    def dequantize(self) -> Tensor:
        """The dense weight that the codes stand for, (out_features, in_features)."""
        weight: Tensor = ops.dequantize(self.state(), self.header_values)
        return weight.to(self.weight_sample.dtype)

    @property
    def weight(self) -> Tensor:
        """For code that reads it. F.linear and its kin run the kernels on it. Any other use
        computes its values anew, which is slow."""
        shape, operand = (self.out_features, self.in_features), Operand(Kernels(self))
        return computed(self.weight_sample, shape, self.dequantize, operand, self._set_weight)

    @property
    def bias(self) -> Tensor | None:
        """The output for an input of zeros, computed like `weight`."""
        if split_bias(self.out_bias)[1].numel() == 0 and not self._is_shifted():
            return None
        sample, shape = self.weight_sample, (self.out_features,)
        bias: Any = computed(
            sample, shape, lambda: self._output_at_zero().to(sample.dtype), store=self._set_bias
        )
        bias.bias_of = self
        return bias  # type: ignore[no-any-return]

    def _entry(self, name: str) -> Tensor:
        return self.state()[ENTRIES.index(name)].float()

    def _centre(self) -> Tensor:
        """Zeros if it has none."""
        return self._entry("centre").reshape(-1, self.in_features).sum(0)

    def _is_shifted(self) -> bool:
        """Whether it takes its whole centre off each input, as in format versions 1 and 2. It then
        has a bias, even if the dense layer had none."""
        return self.centre.numel() > 0 and self.out_bias.dim() < 2

    def _stored_bias(self) -> Tensor:
        bias = split_bias(self._entry("out_bias"))[1]
        return bias.clone() if bias.numel() else bias.new_zeros(self.out_features)

    def _output_at_zero(self) -> Tensor:
        return self._stored_bias() - self._shift()

    def _shift(self) -> Tensor | float:
        if not self._is_shifted():
            return 0.0
        weight: Tensor = ops.dequantize(self.state(), self.header_values)
        return (weight * self._centre()).sum(1)

    def _in_scale(self) -> Tensor:
        return self._entry("in_scale").reshape(-1, self.in_features)[0].abs()

    def _input_spread(self, weight: Tensor) -> Tensor:
        """Roughly how much each input varied in calibration, up to a factor. The scales of the
        inputs were chosen from that, and from the sizes of the weight's columns."""
        scale = self._in_scale()
        if scale.eq(1).all():
            return scale
        sizes: Tensor = (weight / scale).norm(dim=0)
        sizes = (sizes / sizes.median()).nan_to_num(1, 1).clamp(0.4, 4)
        return sizes.pow(2 / _RESCALING_POWER - 1) / scale

    def _dense(self, has_bias: bool) -> tuple[Tensor, Tensor | None]:
        """A float32 weight, and a bias if it may have one, that do what this layer does."""
        weight: Tensor = ops.dequantize(self.state(), self.header_values)
        if has_bias:
            return weight, self._output_at_zero()
        if not self._is_shifted() or not (centre := self._centre()).any():
            return weight, None
        # The layer has a bias only to make its mean output exact. So does a change to the weight
        # along the centre, as long as it is small: a large one shows that the inputs have no mean.
        direction = centre / self._input_spread(weight).square()
        change = self._output_at_zero().outer(direction / direction.dot(centre))
        return weight + change / (1 + (4 * change.norm() / weight.norm()) ** 4), None

    def _set_weight(self, weight: Tensor, is_sum: bool) -> None:
        """Takes a new weight, and keeps the bias."""
        self._require_loaded()
        past, write = self._history(), history.Write.of(self.dequantize(), weight, is_sum)
        if undone := past.undone_by(write):
            state, past = undone
            self.set_state(beside(self.codes, state))
        else:
            replaced, rounded = (
                {name: getattr(self, name) for name in ENTRIES},
                self._rounded(weight),
            )
            warnings.warn(
                f"quip: new weights are rounded without calibration, to {LEAST_BITS_UNCALIBRATED} "
                "bits or more, which adds error; quip_torch.dequantize before the change, and "
                "quip_torch.quantize after it, give a better model",
                stacklevel=1,
            )
            self.set_state(rounded)
            past = past.after(write, replaced, self.dequantize())
        vars(self)[history.ATTRIBUTE] = past

    def _history(self) -> history.History:
        return vars(self).get(history.ATTRIBUTE, history.History())  # type: ignore[no-any-return]

    def _rounded(self, weight: Tensor) -> State:
        """The state for a new weight, on inputs made up from what this one shows of the real."""
        old: Tensor = ops.dequantize(self.state(), self.header_values)
        centre, is_centred = self._centre(), self.centre.numel() > 0
        is_vocabulary = self.in_scale.dim() == 2  # Its rows have several widths, up to 8 bits.
        spread = self._input_spread(old)
        inputs = torch.cat([spread.diag(), -spread.diag()]).add_(centre)
        bias = None if self.bias is None else self._output_at_zero()
        if bias is not None and self._is_shifted() and not self._lost_bias():
            # This bias only makes up for the old rows' rounding, so it goes as far as they do.
            bias *= ((weight * old).sum(1) / old.square().sum(1)).nan_to_num(0, 0, 0)
        bits = 8 if is_vocabulary else max(self.bits, LEAST_BITS_UNCALIBRATED)
        # Under the old rotation, a small change would be rounded back to the old codes.
        seed = int(self.codes.sum())
        options = encode({"bits": bits, "centre": is_centred, "damping": 1, "seed": seed})
        with Host().serve() as handle:
            return named_state(ops._quantize_layer(handle, options, weight, bias, inputs))

    def _set_bias(self, bias: Tensor, _: bool) -> None:
        self._require_loaded()
        stored = bias.float() + self._shift()
        change = stored - self._stored_bias()
        self.out_bias = with_bias(self.out_bias, stored)
        vars(self)[history.ATTRIBUTE] = self._history().with_bias_added(change)

    def _require_loaded(self) -> None:
        if self.codes.is_meta:
            raise RuntimeError(FIXED.format("new values while its tensors are offloaded"))

    def _quip_parts(self) -> dict[str, str]:
        return {"": "weight"}

    def _dense_names(self) -> Iterable[str]:
        return super()._dense_names() or ("weight", "bias")

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, bits={self.bits}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind `.to` and `.half`. A cast would round the scales or overflow the bias."""
        prepared.forget(self)
        for name in ENTRIES:
            tensor = self.get_buffer(name)
            moved = fn(tensor)
            setattr(self, name, moved if moved.dtype == tensor.dtype else tensor.to(moved.device))
        self.weight_sample = fn(self.weight_sample)
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """Another width or recipe has entries of other shapes, so the state is taken as a whole."""
        given = {name: state_dict[prefix + name] for name in ENTRIES if prefix + name in state_dict}
        if is_whole(given):
            state = completed(given)
            check_shape(prefix[:-1], state, shape_in(self.header_values))
            self.set_state(beside(self.codes, {name: state[name].clone() for name in ENTRIES}))
            state_dict.update({prefix + name: state[name] for name in ENTRIES})
        elif given:
            # A layer may lie across shards, and an earlier one left these entries empty.
            for name, part in given.items():
                if self.get_buffer(name).numel() == 0:
                    setattr(self, name, part.to(self.codes.device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class Kernels:
    """Runs the functions that are given a layer's weight."""

    def __init__(self, layer: QuIPMatrix) -> None:
        self.layer = layer

    def owns(self, bias: Tensor) -> bool:
        return getattr(bias, "bias_of", None) is self.layer

    def multiply(self, input: Tensor, with_bias: bool) -> Any:
        state = self.layer.state()
        if not with_bias:
            centre, bias = ENTRIES.index("centre"), ENTRIES.index("out_bias")
            state[bias] = split_bias(state[bias])[0]
            if self.layer._is_shifted():
                state[centre] = state[centre].new_empty(0)
        return ops.linear(input, state, self.layer.header_values)

    def look_up(self, indices: Tensor) -> Any:
        state, header = self.layer.state(), self.layer.header_values
        # A device_map may part an embedding from the head whose matrix it shares.
        if (indices.device != state[0].device) is True:  # Under torch.fx it is a proxy.
            return ops.embedding(indices.to(state[0].device), state, header).to(indices.device)
        return ops.embedding(indices, state, header)

    def convolve(self, input: Tensor, window: Window) -> Any:
        return ops.convolution(input, self.layer.state(), self.layer.header_values, *window)
