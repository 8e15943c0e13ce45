"""transformers keeps its own lists of tied parameters, by name."""

from collections.abc import Container
from typing import Any

from torch import nn

from quip_torch import dense

# A module, and the name of one of its parameters.
Place = tuple[nn.Module, str]


def tables_without_weight(model: Any, stored: Container[str]) -> dict[dense.Matrix, list[Place]]:
    """The embeddings and other tables that the `stored` names lack, each with all tied to it."""
    groups: dict[str, list[str]] = {}
    for target, source in model.all_tied_weights_keys.items():
        groups[target] = groups.setdefault(source, [source])
        groups[source].append(target)
    found: dict[dense.Matrix, list[Place]] = {}
    for path, module in model.named_modules():
        for matrix in dense.possible_matrices(module):
            name = f"{path}.{matrix.parameter}".removeprefix(".")
            names = groups.get(name, [name])
            can_borrow = matrix.child and matrix.is_table and not matrix.obstacle
            if can_borrow and not any(name in stored for name in names):
                found[matrix] = [_place(model, name) for name in names]
    return found


def forget_quantized(model: Any) -> None:
    """Drops the ties of parameters that are gone, which `tie_weights` would try to set."""

    def is_kept(name: str) -> bool:
        module, leaf = _place(model, name)
        return leaf in module._parameters or leaf in module._buffers

    kept = {
        target: source
        for target, source in model.all_tied_weights_keys.items()
        if is_kept(target) and is_kept(source)
    }
    model.all_tied_weights_keys = kept
    if getattr(model.config, "tie_word_embeddings", False):
        model._tied_weights_keys = dict(kept)


def _place(model: nn.Module, name: str) -> Place:
    path, _, leaf = name.rpartition(".")
    return model.get_submodule(path), leaf
