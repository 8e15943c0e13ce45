"""A trace as the named tensors that csrc/generation/step.cpp reads."""

import json
from contextlib import suppress
from itertools import count
from typing import Any

import torch
from torch import Tensor

from quip_torch.generation.checks import Unsupported
from quip_torch.generation.cuts import Slot, Trace
from quip_torch.generation.sources import Source, token_axes
from quip_torch.modules.state import named_state


def named_tensors(
    traced: Trace, sources: list[Source], packages: list[str], fields: dict[str, Any]
) -> dict[str, Tensor]:
    """`packages` has the file of each segment, and `fields` the rest of the plan. The model's
    tensors are shared, not copied."""
    inputs = traced.model_tensors()
    slots = _assign_slots(traced, inputs)
    tensors = {f"inputs.{index}": tensor.detach() for index, tensor in enumerate(inputs)}
    for index, (state, _) in enumerate(traced.states):
        tensors[f"states.{index}"] = state.new_empty(0, *state.shape[1:])
    segments = []
    for index, segment in enumerate(traced.segments):
        attention = traced.attention.get(index)
        segments.append(
            {
                "package": packages[index],
                "inputs": [slots[tensor] for tensor in segment.inputs],
                "outputs": [slots[tensor] for tensor in segment.outputs],
                "attention": attention and attention._asdict(),
            }
        )
        for call, layers in enumerate(segment.calls):
            for sibling, (entries, header) in enumerate(layers):
                for name, part in named_state([*entries, torch.tensor(header)]).items():
                    tensors[f"segments.{index}.calls.{call}.{sibling}.{name}"] = part
    plan = fields | {
        "slots": max(Slot.FIRST_INPUT, *slots.values()) + 1,
        "results": [slots[tensor] for tensor in traced.results],
        "most_positions": traced.most_positions,
        "caches": [shape._asdict() for shape in traced.caches],
        "segments": segments,
        "token_axes": token_axes(sources[-1]) if traced.is_causal and not traced.states else [],
    }
    if len(traced.block_edges) == 2 and traced.attention:
        with suppress(Unsupported):
            plan["blocks"] = _blocks(traced, sources, slots)
    return tensors | {"plan": torch.tensor(list(json.dumps(plan).encode()), dtype=torch.uint8)}


def _blocks(traced: Trace, sources: list[Source], slots: dict[Tensor, int]) -> dict[str, Any]:
    """What C++ needs to divide a text's tokens before an encoder's blocks, and join them after."""
    first, last = traced.block_edges
    made = {tensor for segment in traced.segments[first:last] for tensor in segment.outputs}

    def edges(part: slice, is_made: bool) -> list[tuple[int, int]]:
        axes = {
            slots[tensor]: axis
            for segment, source in zip(traced.segments[part], sources[part], strict=True)
            for tensor, axis in zip(segment.inputs, token_axes(source), strict=True)
            if (tensor in made) == is_made and slots[tensor] not in (Slot.PASS, Slot.ATTENDED)
        }
        return list(axes.items())

    inputs, outputs = edges(slice(first, last), False), edges(slice(last, None), True)
    return {"first": first, "last": last, "inputs": inputs, "outputs": outputs}


def _assign_slots(traced: Trace, inputs: list[Tensor]) -> dict[Tensor, int]:
    """An activation's slot is used again after its last reader, which frees its memory."""
    fresh = count(Slot.FIRST_INPUT)
    slots = traced.slots | {tensor: next(fresh) for tensor in inputs}
    for pair in traced.states:
        slots |= dict.fromkeys(pair, next(fresh))
    slots |= {tensor: next(fresh) for tensor in traced.results}
    last_reader = {tensor: segment for segment in traced.segments for tensor in segment.inputs}
    live: list[Tensor] = []
    free: list[int] = []
    for segment in traced.segments:
        free += [slots[tensor] for tensor in live if last_reader[tensor] is segment]
        live = [tensor for tensor in live if last_reader[tensor] is not segment]
        for tensor in segment.outputs:
            if tensor not in slots:
                slots[tensor] = free.pop() if free else next(fresh)
                live.append(tensor)
    return slots
