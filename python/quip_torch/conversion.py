"""Turns dense modules into quantized ones in place, after quantizing or while loading."""

from collections.abc import Mapping

from torch import Tensor, nn

from quip_torch import dense, modules
from quip_torch.dense import Matrix
from quip_torch.modules import QuIPEmbedding, QuIPLinear, QuIPMultiheadAttention, holder
from quip_torch.modules.linear import layers_for
from quip_torch.modules.state import State, check_shape


def convert(
    model: nn.Module, states: Mapping[Matrix, State], lenders: Mapping[Matrix, Matrix]
) -> None:
    """Gives each matrix its state, and then ties each borrower of such a matrix to it."""
    parts: dict[nn.Module, dict[str, State]] = {}
    for matrix, state in states.items():
        if not matrix.child:
            QuIPLinear.convert(matrix.module, state)
        elif not matrix.is_held:
            parts.setdefault(matrix.module, {})[matrix.child] = state
    for module, own in parts.items():
        adapter = dense.adapter_of(module)
        assert adapter is not None
        getattr(modules, adapter.replacement).adopt(module, own)
    for matrix, state in states.items():
        if matrix.is_held:
            layer = layers_for([matrix], {matrix.child: state})[matrix.child]
            assert isinstance(layer, QuIPLinear)
            holder.hold(matrix, layer, is_own=True)
    for borrower, owner in lenders.items():
        if owner in states and not borrower.obstacle:
            lend(layer_of(owner), borrower)
    _leave_fused_paths(model)


def layer_of(matrix: Matrix) -> QuIPLinear:
    """The layer that a converted matrix has become."""
    layer = matrix.module.get_submodule(matrix.child)
    assert isinstance(layer, QuIPLinear)
    return layer


def lend(layer: QuIPLinear, borrower: Matrix) -> None:
    if borrower.is_held:
        holder.hold(borrower, layer, is_own=False)
    else:
        QuIPEmbedding.convert(borrower.module, layer)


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


def match_states(
    model: nn.Module, states: dict[str, dict[str, Tensor]], stored: dict[str, Tensor]
) -> dict[Matrix, dict[str, Tensor]]:
    """Removes from a checkpoint's `states` those that the model has a place for, and checks them.

    `stored`, its other tensors, loses the dummy weights that save_pretrained may have added.
    """
    layers = dict(model.named_modules(remove_duplicate=False))
    matched = {}
    for path in list(states):
        parent, _, child = path.rpartition(".")
        if path in layers:
            matrix = _linear_matrix(path, layers[path])
        else:
            own = dense.possible_matrices(layers[parent]) if parent in layers else []
            if (found := next((each for each in own if each.child == child), None)) is None:
                continue
            _refuse(path, (matrix := found).obstacle)
            decoy = f"{parent}.{matrix.parameter}".removeprefix(".")
            if decoy in stored and stored[decoy].numel() == 0:
                del stored[decoy]
        check_shape(path, states[path], matrix.shape)
        matched[matrix] = states.pop(path)
    return matched


def _linear_matrix(path: str, layer: nn.Module) -> Matrix:
    if isinstance(layer, QuIPLinear):
        return Matrix(layer, "weight", "", "linear", layer.weight)
    is_linear = dense.linear_class(layer) is not None
    _refuse(path, dense.deviation(layer) if is_linear else f"it is a {type(layer).__name__}")
    return dense.matrices_of(layer)[0]


def _refuse(path: str, reason: str) -> None:
    if reason:
        raise ValueError(f"quip: layer '{path}' is quantized, and in the model {reason}")
