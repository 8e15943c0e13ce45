"""transformers keeps its own lists of tied parameters, by name."""

from collections.abc import Container
from itertools import permutations
from typing import Any

from torch import Tensor, nn

from quip_torch.modules import QuIPLinear, dense, tied_bias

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


def of_biases(model: Any) -> list[tied_bias.Tie]:
    """The second names of quantized layers' biases, in a model that has not tied anything yet."""
    found: list[tied_bias.Tie] = []
    for names in model.all_tied_weights_keys.items():
        places = [_place(model, name) for name in names]
        for (layer, leaf), (module, name) in permutations(places, 2):
            is_layer = isinstance(module, QuIPLinear) or dense.adapter_of(module)
            if isinstance(layer, QuIPLinear) and leaf == "bias" and not is_layer:
                found.append((module, name, layer))
    return found


def update(model: Any) -> None:
    """Drops the ties of parameters that are gone, which `tie_weights` would try to set, and takes
    back those that a layer has regained by becoming dense."""
    ties = model.all_tied_weights_keys
    dropped = vars(model).setdefault("_quip_dropped_ties", {})

    def tensor(name: str) -> Tensor | None:
        module, leaf = _place(model, name)
        if base_of := getattr(type(module), "get_base_layer", None):  # PEFT has wrapped it.
            module = base_of(module)
        return module._parameters.get(leaf, module._buffers.get(leaf))

    def exists(name: str) -> bool:
        try:
            return tensor(name) is not None
        except AttributeError:  # Its module has been replaced.
            return False

    def holds(target: str, source: str) -> bool:
        is_whole = exists(target) and exists(source)
        return is_whole and (target in ties or tensor(target) is tensor(source))

    known = dropped | ties
    kept = {target: source for target, source in known.items() if holds(target, source)}
    dropped.update(known.items() - kept.items())
    model.all_tied_weights_keys = kept
    if getattr(model.config, "tie_word_embeddings", False):
        model._tied_weights_keys = dict(kept)


def _place(model: nn.Module, name: str) -> Place:
    path, _, leaf = name.rpartition(".")
    return model.get_submodule(path), leaf
