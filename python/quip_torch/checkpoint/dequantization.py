"""Turns quantized modules back into dense ones, in place."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from quip_torch.base import offloading
from quip_torch.base.peft import has_adapter
from quip_torch.base.undo import all_or_nothing
from quip_torch.checkpoint import changes
from quip_torch.modules import (
    ENTRIES,
    QuIPEmbedding,
    QuIPLinear,
    QuIPMatrix,
    QuIPStack,
    dense,
    experts,
    holder,
    lenders_of,
    split_experts,
    tied_bias,
)
from quip_torch.modules.convolution import as_filters
from quip_torch.modules.quantized import Origin, Outline, Quantized, change_class

Model = TypeVar("Model", bound=nn.Module)


def dequantize(model: Model) -> Model:
    """Makes every quantized layer in the model dense again, in place, and returns the model.

    It gets back its classes, its parameters and their ties, with the values of the codes.
    """
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"quip: model must be an eager module, got a {type(model).__name__}")
    with offloading.loaded(model):
        restore(model, model.modules())
        split_experts.restack(model)
    changes.announce(model)
    return model


def restore_like(model: nn.Module, stored: Mapping[str, Tensor]) -> None:
    """Makes dense the modules whose dense weights a checkpoint has."""
    names = {name for name, values in stored.items() if values.numel() > 0 and values.dim() > 1}
    chosen = [
        module
        for path, module in model.named_modules()
        if isinstance(module, Quantized)
        if any(f"{path}.{name}".removeprefix(".") in names for name in module._dense_names())
    ]
    restore(model, chosen)


def restore(model: nn.Module, chosen: Iterable[nn.Module]) -> None:
    """Makes these modules of the model dense, and with them those that share their matrices."""
    chosen = set(chosen)
    read = {layer for module in chosen for layer in _layers_read_by(module)}
    modules = {
        module: path
        for path, module in model.named_modules()
        if isinstance(module, QuIPLinear) or not isinstance(module, QuIPMatrix)
        if isinstance(module, Quantized) and read.intersection(_layers_read_by(module))
    }
    # These go into their parents' parameters, as the projections of an attention do.
    inner = {layer for module in modules for name, layer in _parts(module).items() if name}
    # Owners go first, so that a borrower finds their parameters.
    order = sorted(modules, key=lambda module: not _parts(module))
    shared: dict[nn.Module, nn.Parameter] = {}
    earlier = set(model.parameters())
    with all_or_nothing(model), torch.inference_mode(False), torch.no_grad():
        for module in order:
            if module not in inner:
                _restore(module, modules[module], shared)
        tied_bias.restore(model)
        experts.route_flat_experts(model)
    # Otherwise they would train beside the adapter, and not be saved with it.
    if has_adapter(model):
        for parameter in set(model.parameters()) - earlier:
            parameter.requires_grad_(False)


def _parts(module: Quantized) -> dict[str, nn.Module]:
    """The layers that hold the module's own matrices, by the names that dense.Matrix gives them."""
    return {name: module.get_submodule(name) for name in module._quip_parts()}


def _layers_read_by(module: nn.Module) -> list[nn.Module]:
    own = _parts(module).values() if isinstance(module, Quantized) else ()
    return [module, *own, *lenders_of(module)]


def _origin(module: Any) -> Origin:
    """A module that was built from a state, or pickled by an earlier release, recorded none."""
    if origin := module._origin():
        return origin  # type: ignore[no-any-return]
    shape = tuple(module.weight.shape)
    if isinstance(module, QuIPEmbedding):
        return Origin(nn.Embedding, {"weight": Outline(shape, True)})
    kind, bias = nn.Linear, None if module.bias is None else Outline(shape[:1], True)
    if "nf" in vars(module):
        kind, shape = import_module("transformers.pytorch_utils").Conv1D, shape[::-1]
    return Origin(kind, {"weight": Outline(shape, True), "bias": bias})


def _restore(module: Any, path: str, shared: dict[nn.Module, nn.Parameter]) -> None:
    origin, parts, links = _origin(module), _parts(module), holder.links_of(module)
    lenders = module._quip_lenders()
    for name, layer in parts.items():
        if not isinstance(layer, QuIPMatrix) and type(layer) is not nn.Linear:
            raise ValueError(
                f"quip: layer '{f'{path}.{name}'.removeprefix('.')}' must be a plain one, got a "
                f"{type(layer)}; merge or unload its adapter first"
            )
    # The module may be its own matrix, and is about to lose that state.
    layers = {name: _copy_of(layer) if layer is module else layer for name, layer in parts.items()}
    like: Any = next(iter([*layers.values(), *lenders.values()])).weight
    _strip(module, parts, origin)

    for name, outline in origin.parameters.items():
        values = None
        if outline is not None and name in lenders:
            values = _borrowed(lenders[name], outline, shared)
        elif outline is not None:
            empty = torch.empty(outline.shape, dtype=like.dtype, device=like.device)
            values = nn.Parameter(empty, outline.requires_grad)
        module._parameters[name] = values
    if adapter := dense.adapter_of(module):
        adapter.rebuild(module)
    stacks = [name for name, layer in layers.items() if isinstance(layer, QuIPStack)]
    held = [
        (dense.held_matrix(module, name, link.transposed, link.layer in stacks), link)
        for name, link in links.items()
    ]
    matrices = [(matrix, link.layer) for matrix, link in held] or [
        (matrix, matrix.child) for matrix in dense.matrices_of(module)
    ]
    for matrix, part in matrices:
        if part in layers:
            _fill(matrix, layers[part])
            shared[parts[part]] = module.get_parameter(matrix.parameter)


def _copy_of(layer: Any) -> QuIPMatrix:
    return QuIPMatrix({name: getattr(layer, name) for name in ENTRIES}, layer.weight_sample.dtype)


def _strip(module: nn.Module, parts: dict[str, nn.Module], origin: Origin) -> None:
    added = [name for kind in type(module).__mro__ for name in vars(kind).get("_quip_added", ())]
    for name in (*added, *filter(None, parts)):
        for table in (vars(module), module._buffers, module._modules):
            table.pop(name, None)
        module._non_persistent_buffers_set.discard(name)
    change_class(module, origin.kind)


def _borrowed(lender: Any, outline: Outline, shared: dict[nn.Module, nn.Parameter]) -> Any:
    if lender not in shared:  # It lies outside the model, or has been replaced.
        is_dense = not isinstance(lender, QuIPMatrix)
        weight = lender.weight if is_dense else lender.dequantize()
        shared[lender] = weight if is_dense else nn.Parameter(weight, outline.requires_grad)
    return shared[lender]


def _fill(matrix: dense.Matrix, layer: Any) -> None:
    """The matrix's tensors are views of the parameters."""
    weight: Tensor
    if isinstance(layer, QuIPMatrix):
        weight, bias = layer._dense(has_bias=matrix.bias is not None)
    else:
        weight, bias = layer.weight, layer.bias
    kernel_size = () if matrix.role == "stack" else tuple(matrix.weight.shape[2:])
    matrix.weight.copy_(as_filters(weight, kernel_size) if kernel_size else weight)
    if matrix.bias is not None and bias is not None:
        matrix.bias.copy_(bias)
