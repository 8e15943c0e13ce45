"""A quantized layer's stored form, as tensors by name."""

from collections.abc import Container, Mapping, Sequence

import torch
from torch import Tensor

from quip_torch.library import ops

State = Mapping[str, Tensor]

# A layer's buffers, in the operators' order. docs/format.md describes them.
ENTRIES = (
    *("codes", "row_scale", "in_scale", "centre", "out_scale", "out_bias"),
    *("in_factors", "in_permutation", "out_factors", "out_permutation", "header"),
)
# The types of those that can be empty. Some libraries, such as accelerate, save no empty tensor.
_OPTIONAL = {
    **dict.fromkeys(("centre", "out_scale", "in_factors", "out_factors"), torch.bfloat16),
    **dict.fromkeys(("in_permutation", "out_permutation"), torch.int32),
    "out_bias": torch.float32,
}
# Where the header has each rotation's first factor, or 0.
_FIRST_FACTORS = {"in_factors": 5, "out_factors": 9}
_STACK_VERSION = 4


def named_state(tensors: Sequence[Tensor]) -> dict[str, Tensor]:
    return dict(zip(ENTRIES, tensors, strict=True))


def split_bias(out_bias: Tensor) -> tuple[Tensor, Tensor]:
    """The entry as it would be without a bias, and the bias, which is empty if there is none."""
    if out_bias.dim() == 2:  # Its first row is the centre's output.
        return out_bias[:1], out_bias[1:].flatten()
    return out_bias.new_empty(0), out_bias


def with_bias(out_bias: Tensor, bias: Tensor) -> Tensor:
    """The entry with another bias."""
    return torch.stack([out_bias[0], bias]) if out_bias.dim() == 2 else bias


def _has_required(names: Container[str]) -> bool:
    return all(name in names or name in _OPTIONAL for name in ENTRIES)


def is_whole(state: State) -> bool:
    """Whether it has every entry that cannot be empty."""
    return _has_required(state) and all(
        name in state or not state["header"].flatten()[index : index + 1].any()
        for name, index in _FIRST_FACTORS.items()
    )


def completed(state: State) -> dict[str, Tensor]:
    """An optional entry that is absent counts as empty."""
    like = next(iter(state.values()))
    return {name: like.new_empty(0, dtype=dtype) for name, dtype in _OPTIONAL.items()} | dict(state)


def take_states(stored: dict[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    """Removes the quantized layers from a checkpoint's tensors, and returns them by name."""
    found: dict[str, list[str]] = {}
    for path, _, entry in (name.rpartition(".") for name in stored):
        if entry in ENTRIES:
            found.setdefault(path, []).append(entry)
    states = {}
    for path, names in found.items():
        # A model may have its own tensor called `codes` or `header`, and a damaged layer may lack
        # an entry and must be refused. So most of the entries make a layer too.
        if _has_required(names) or len(names) > len(ENTRIES) // 2:
            prefix = path + "." if path else ""
            # save_pretrained adds a dummy weight, to stop a loader that does not know quip.
            stored.pop(prefix + "weight", None)
            states[path] = completed({name: stored.pop(prefix + name) for name in names})
    return states


def check_state(state: State) -> list[int]:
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


def shape_in(header: list[int]) -> tuple[int, ...]:
    """That of the weight. A stack's begins with its experts, which its header counts in runs."""
    experts = (sum(header[14::3]),) if header[0] == _STACK_VERSION else ()
    return *experts, header[4], header[3]


def check_shape(name: str, state: State, shape: Sequence[int]) -> None:
    """Checks a state that is meant for the layer `name`, whose weight has `shape`."""
    try:
        stored = list(shape_in(check_state(state)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"quip: layer '{name}': {str(error).removeprefix('quip: ')}") from None
    if stored != list(shape):
        raise ValueError(
            f"quip: layer '{name}' has shape {stored}, and the model's has {list(shape)}"
        )


def beside(tensor: Tensor, state: State) -> dict[str, Tensor]:
    """The state on the device of `tensor`, unless that is the meta device."""
    return {
        name: part if tensor.is_meta else part.to(tensor.device) for name, part in state.items()
    }
