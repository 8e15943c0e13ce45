"""A trace as the named tensors that csrc/generation/step.cpp reads."""

from itertools import count

import torch
from torch import Tensor

from quip_torch.generation.recorder import OPERANDS
from quip_torch.generation.tracing import ATTENDED_SLOT, Trace
from quip_torch.library import ops
from quip_torch.modules.state import named_state


def named_tensors(traced: Trace, packages: list[str], token_axes: list[int]) -> dict[str, Tensor]:
    """`packages` has the file of each segment. The model's tensors are shared, not copied."""
    inputs = traced.model_tensors()
    slots = _assign_slots(traced, inputs)
    tensors = {f"inputs.{index}": tensor.detach() for index, tensor in enumerate(inputs)}
    tensors |= {"machine": _text(ops._machine()), "slots": _integers(max(slots.values()) + 1)}
    tensors["token_axes"] = _integers(*token_axes)
    for index, segment in enumerate(traced.segments):
        own = {
            "package": _text(packages[index]),
            "inputs": _integers(*(slots[tensor] for tensor in segment.inputs)),
            "outputs": _integers(*(slots[tensor] for tensor in segment.outputs[OPERANDS:])),
        }
        if index < len(traced.attention):
            sizes, gain, cap, window = traced.attention[index]
            own |= {"attention": _integers(*sizes), "window": _integers(window)}
            own["gain"] = torch.tensor(gain, dtype=torch.float32)
            own["cap"] = torch.tensor(cap, dtype=torch.float32)
        for call, layers in enumerate(segment.calls):
            for sibling, (state, header) in enumerate(layers):
                entries = named_state([*state, _integers(*header)])
                own |= {f"calls.{call}.{sibling}.{name}": part for name, part in entries.items()}
        tensors |= {f"segments.{index}.{name}": tensor for name, tensor in own.items()}
    return tensors


def _assign_slots(traced: Trace, inputs: list[Tensor]) -> dict[Tensor, int]:
    """An activation's slot is used again after its last reader, which frees its memory."""
    fresh = count(ATTENDED_SLOT + 1)
    slots = traced.slots | {tensor: next(fresh) for tensor in inputs}
    last_reader = {tensor: segment for segment in traced.segments for tensor in segment.inputs}
    live: list[Tensor] = []
    free: list[int] = []
    for segment in traced.segments:
        free += [slots[tensor] for tensor in live if last_reader[tensor] is segment]
        live = [tensor for tensor in live if last_reader[tensor] is not segment]
        for tensor in segment.outputs[OPERANDS:]:
            slots[tensor] = free.pop() if free else next(fresh)
            live.append(tensor)
    return slots


def _text(text: str) -> Tensor:
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def _integers(*values: int) -> Tensor:
    return torch.tensor(values, dtype=torch.int64)
