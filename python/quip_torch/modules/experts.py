"""Forwards for the modules that hold a mixture's experts in 3-D parameters.

Each does what its module's own does, in tensors of static shape, with one product for each
parameter. A module that multiplies by `torch.bmm` needs none: see products.py.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from quip_torch.base import forwards
from quip_torch.library import ops
from quip_torch.modules.products import stack_operations_of

STACKS = ("gate_up_proj", "up_proj", "down_proj")
# DBRX has matrices of (experts * hidden, width), in a child of the module that routes to them.
FLAT_STACKS = ("w1", "v1", "w2")


class Design(NamedTuple):
    stacks: tuple[str, ...]
    forward: Callable[..., Tensor]
    forward_in_calibration: Callable[..., Tensor]


def design_of(kind: type[nn.Module]) -> Design | None:
    if hasattr(kind, "_apply_gate") and hasattr(kind.forward, "__wrapped__"):
        return Design(STACKS, routed, routed_with_spares)
    if "Experts" in kind.__name__ and "expert_size" in inspect.signature(kind.forward).parameters:
        return Design(("weight",), _sorted, _sorted)
    return None


def listed_in(module: nn.Module) -> list[nn.Module]:
    """Its experts, if they are modules of their own, and of one class."""
    listed = module._modules.get("experts")
    children = listed.children() if isinstance(listed, nn.ModuleList | nn.ModuleDict) else ()
    own = [child for child in children if list(child.parameters())]
    return own if len(set(map(type, own))) == 1 else []


def least_load(slots: int, experts: int) -> int:
    """The tokens that calibration shows to each expert: a quarter of an even share."""
    return -(-slots // (4 * experts))


def is_flat(module: nn.Module) -> bool:
    return {"moe_num_experts", "activation_fn"} <= {*vars(module), *module._modules}


def route_flat_experts(model: nn.Module, forward: Callable[..., Tensor] | None = None) -> None:
    """Their parents run `forward`. Without one, they run `routed` if they have stacks by now, and
    else their own."""
    for module in model.modules():
        if (child := module._modules.get("mlp")) is None or not is_flat(child):
            continue
        if getattr(vars(module).get(forwards.slot(module)), "func", None) is _flat:
            forwards.reset(module)
        has_stacks = any(name.endswith("_stack") for name in child._modules)
        if (forward or has_stacks) and not forwards.is_replaced(module):
            vars(module)[forwards.slot(module)] = partial(_flat, forward or routed, module)


def is_transposed(module: nn.Module, name: str) -> bool:
    """Whether that parameter is (experts, in_features, out_features)."""
    return name == "w2" if is_flat(module) else bool(getattr(module, "is_transposed", False))


def as_stack(module: Any, parameter: Tensor, transposed: bool) -> Tensor:
    """A view of it as (experts, out_features, in_features)."""
    if parameter.dim() == 2:
        parameter = torch.unflatten(parameter, 0, (module.moe_num_experts, -1))
    return parameter.mT if transposed else parameter


def child_for(parameter: str, transposed: bool) -> str:
    """The module's name for the QuIPStack that replaces a parameter."""
    return f"{parameter}_transposed_stack" if transposed else f"{parameter}_stack"


def _product(
    module: Any, name: str, input: Tensor, chosen: Tensor, weights: Tensor | None = None
) -> Tensor:
    transposed = is_transposed(module, name)
    output: Tensor
    # A compiler would keep the values of a quantized parameter that is read.
    if (stack := getattr(module, child_for(name, transposed), None)) is not None:
        output = stack.gather(input, chosen, weights)
    elif probe := stack_operations_of(weight := getattr(module, name), transposed):
        output = probe.gather(input, chosen, weights)
    else:
        output = ops._gather_dense(input, chosen, as_stack(module, weight, transposed))
    bias: Tensor | None = getattr(module, f"{name}_bias", None)
    return output if bias is None else output + bias[chosen].to(output.dtype)


def _slot_outputs(module: Any, tokens: Tensor, chosen: Tensor, weights: Tensor) -> Tensor:
    """From (tokens, hidden) to (tokens, slots, hidden)."""
    if is_flat(module):
        gates, values = (_product(module, name, tokens, chosen, weights) for name in ("w1", "v1"))
        return _product(module, "w2", module.activation_fn(gates) * values, chosen, weights)
    name, activation = "gate_up_proj", module._apply_gate
    if not module.has_gate:
        name, activation = "up_proj", module.act_fn
    hidden = activation(_product(module, name, tokens, chosen, weights).flatten(0, 1))
    outputs = _product(module, "down_proj", hidden.unflatten(0, chosen.shape), chosen, weights)
    if getattr(module, "has_post_expert_norm", False):
        normed = module._apply_post_expert_norm(outputs.flatten(0, 1), chosen.flatten())
        outputs = normed.view_as(outputs)
    return outputs


def _weighted_sum(outputs: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
    return (outputs * weights.unsqueeze(-1)).sum(1).to(dtype)


def routed(
    module: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor
) -> Tensor:
    """transformers' common interface. Its registry of implementations would not do: one is chosen
    for a whole model, and `generate` changes it."""
    outputs = _slot_outputs(module, hidden_states, top_k_index, top_k_weights)
    return _weighted_sum(outputs, top_k_weights, hidden_states.dtype)


def routed_with_spares(
    module: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor
) -> Tensor:
    """Shows more tokens to the experts that have under their least load. They come in a spare slot,
    whose output is dropped, and show an expert's last layer its inputs."""
    count = module.moe_num_experts if is_flat(module) else module.down_proj.size(0)
    tokens, slots = top_k_index.shape
    loads = top_k_index.cpu().flatten().bincount(minlength=count)[:count]
    turns = torch.arange(least_load(tokens * slots, count), device="cpu")
    lacking = (turns[:, None] >= loads).flip(0).nonzero()[:tokens, 1]
    if len(lacking) == 0:
        return routed(module, hidden_states, top_k_index, top_k_weights)
    spare = lacking.new_full((tokens, 1), -1)
    spare[torch.arange(len(lacking), device="cpu") * tokens // len(lacking), 0] = lacking
    chosen = torch.cat([top_k_index, spare.to(top_k_index)], 1)
    outputs = _slot_outputs(module, hidden_states, chosen, nn.functional.pad(top_k_weights, (0, 1)))
    return _weighted_sum(outputs[:, :slots], top_k_weights, hidden_states.dtype)


def _flat(forward: Callable[..., Tensor], parent: Any, states: Tensor, *routing: Tensor) -> Tensor:
    return forward(parent.mlp, states.flatten(0, -2), *routing).view_as(states)


def _sorted(module: Any, inputs: Tensor, expert_size: list[int]) -> Tensor:
    """For rows that the model has sorted by expert, as JetMoE does."""
    chosen = torch.repeat_interleave(torch.tensor(expert_size, device="cpu")).to(inputs.device)
    return _product(module, "weight", inputs, chosen)
