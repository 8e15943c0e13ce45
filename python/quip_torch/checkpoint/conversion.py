"""Turns dense modules into quantized ones in place, after quantizing or while loading."""

from collections.abc import Container, Mapping
from typing import Any

from torch import Tensor, nn

from quip_torch.modules import (
    QuIPLinear,
    QuIPMatrix,
    QuIPMultiheadAttention,
    QuIPStack,
    dense,
    experts,
    holder,
    tied_bias,
)
from quip_torch.modules.dense import Matrix
from quip_torch.modules.state import State, check_shape


def convert(
    model: nn.Module, states: Mapping[Matrix, State], lenders: Mapping[Matrix, Matrix]
) -> None:
    """Gives each matrix its state, and then ties each borrower of such a matrix to it."""
    biases = list(tied_bias.ties_in(model, (each.module for each in states if not each.child)))
    parts: dict[nn.Module, dict[str, State]] = {}
    for matrix, state in states.items():
        if matrix.is_held:
            continue
        if isinstance(matrix.module, QuIPMatrix):
            matrix.module.set_state(state)
        elif not matrix.child:
            QuIPLinear.convert(matrix.module, state)
        else:
            parts.setdefault(matrix.module, {})[matrix.child] = state
    for module, own in parts.items():
        _replacement_of(module).adopt(module, own)
    for matrix, state in states.items():
        if matrix.is_held:
            holder.hold(matrix, state)
    for borrower, owner in lenders.items():
        if owner in states and not borrower.obstacle:
            lend(layer_of(owner), borrower)
    for tie in biases:
        tied_bias.tie(*tie)
    _leave_fused_paths(model)
    experts.route_flat_experts(model)


def _replacement_of(module: nn.Module) -> Any:
    adapter = dense.adapter_of(module)
    assert adapter is not None
    return adapter.replacement


def layer_of(matrix: Matrix) -> QuIPMatrix:
    """The layer that a converted matrix has become."""
    layer = matrix.module.get_submodule(matrix.child)
    assert isinstance(layer, QuIPMatrix)
    return layer


def lend(layer: QuIPMatrix, borrower: Matrix) -> None:
    if borrower.is_held:
        holder.borrow(borrower, layer)
    else:
        _replacement_of(borrower.module).convert(borrower.module, layer)


def lenders_in(
    model: nn.Module, quantized: list[Matrix], file: Container[str]
) -> dict[Matrix, Matrix]:
    """A fresh model may tie what the saved one did not, as flan-t5 does. So only a weight that the
    file lacks is borrowed, and from an embedding before a head."""
    parameters = model.named_parameters(remove_duplicate=False)
    stored = {id(tensor) for name, tensor in parameters if name in file}
    replaced = {(matrix.module, matrix.parameter) for matrix in quantized}
    lacking = [
        matrix
        for module in model.modules()
        for matrix in dense.possible_matrices(module)
        if (module, matrix.parameter) not in replaced
        if id(module._parameters.get(matrix.parameter)) not in stored
    ]
    return dense.lenders(sorted(quantized, key=lambda matrix: not matrix.child), lacking)


def _leave_fused_paths(model: nn.Module) -> None:
    """torch's fused attention reads dense weights, and its encoder makes nested tensors for it."""
    for module in list(model.modules()):
        if isinstance(module, nn.MultiheadAttention) and not dense.deviation(module):
            if isinstance(module.out_proj, QuIPLinear):
                QuIPMultiheadAttention.adopt(module, {})
        elif isinstance(module, nn.TransformerEncoder) and any(
            isinstance(each, QuIPLinear) for each in module.modules()
        ):
            module.use_nested_tensor = False


def place_of(layers: Mapping[str, nn.Module], path: str) -> Matrix | None:
    """The matrix that a checkpoint's quantized layer stands for, among a model's named modules."""
    if path in layers:
        return _linear_matrix(path, layers[path])
    parent, _, child = path.rpartition(".")
    own = dense.possible_matrices(layers[parent]) if parent in layers else []
    if (matrix := next((each for each in own if each.child == child), None)) is not None:
        _refuse(path, matrix.obstacle)
    return matrix


def match_states(
    model: nn.Module, states: dict[str, dict[str, Tensor]], stored: dict[str, Tensor]
) -> dict[Matrix, dict[str, Tensor]]:
    """Removes from a checkpoint's `states` those that the model has a place for, and checks them.

    `stored`, its other tensors, loses the dummy weights that save_pretrained may have added.
    """
    layers = dict(model.named_modules(remove_duplicate=False))
    matched = {}
    for path in list(states):
        if (matrix := place_of(layers, path)) is None:
            continue
        decoy = f"{path.rpartition('.')[0]}.{matrix.parameter}".removeprefix(".")
        if matrix.child and decoy in stored and stored[decoy].numel() == 0:
            del stored[decoy]
        check_shape(path, states[path], matrix.shape)
        matched[matrix] = states.pop(path)
    return matched


def _linear_matrix(path: str, layer: nn.Module) -> Matrix:
    if isinstance(layer, QuIPMatrix):
        role = "stack" if isinstance(layer, QuIPStack) else "linear"
        return Matrix(layer, "weight", "", role, layer.weight)
    if dense.linear_class(layer) is None:
        _refuse(path, f"it is a {type(layer).__name__}")
    (matrix,) = dense.matrices_of(layer)
    _refuse(path, dense.deviation(layer) if matrix.child else matrix.obstacle)
    return matrix


def _refuse(path: str, reason: str) -> None:
    if reason:
        raise ValueError(f"quip: layer '{path}' is quantized, and in the model {reason}")
