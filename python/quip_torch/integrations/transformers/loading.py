"""The two halves of `from_pretrained`, around transformers' own reading of the tensors."""

import copy
import re
from collections.abc import Callable, Container, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers import core_model_loading

from quip_torch.base import offloading
from quip_torch.checkpoint import loader
from quip_torch.checkpoint.conversion import layer_of, lend, place_of
from quip_torch.integrations.transformers import ties
from quip_torch.modules import ENTRIES, QuIPMatrix, dense, split_experts, tied_bias
from quip_torch.modules.state import State, check_state


class Loading:
    """Converts the layers of a model on the meta device to those of the checkpoint.

    `conversions` are what transformers would do to a published checkpoint. The attribute of that
    name has those that this one needs.
    """

    def __init__(self, model: Any, paths: Sequence[str] | None, conversions: list[Any]) -> None:
        stored = loader.mapped(paths)
        self.conversions = conversions
        self._states: loader.Loaded = {}
        self._headless: dict[nn.Module, State] = {}
        self._biases: list[tied_bias.Tie] = []
        if not loader.has_layers(stored):
            return
        stored, self.conversions = _in_the_models_names(model, stored, conversions)
        names = set(stored)
        _drop_resized_heads(model, stored)
        unplaced: dict[str, State] = {}
        with loader.loading(model, stored, unplaced) as self._states:
            self._biases = ties.of_biases(model)
            self._keep_wide(model)
            self._tie_tables(model, stored, unplaced)
            present = set(stored)
            for path, module in model.named_modules():
                if split_experts.is_split(module):  # Its initializer would look for stacks.
                    vars(module)["_is_hf_initialized"] = True
                if module in self._headless:
                    model._keys_to_ignore_on_load_missing.add(re.escape(f"{path}.weight"))
                    present.add(f"{path}.weight")
            _require_layers(model, present, names, list(unplaced))

    def _keep_wide(self, model: Any) -> None:
        """Such as T5's `wo`, whose outputs would overflow float16."""
        layers = set(map(layer_of, self._states))
        for pattern, wide in model._get_dtype_plan(model.config.dtype).items():
            for path, module in model.named_modules(remove_duplicate=False):
                if module in layers and re.search(pattern, path):
                    module.to(wide)

    def _tie_tables(self, model: Any, stored: Container[str], unplaced: dict[str, State]) -> None:
        """An embedding that has a matrix of its own was not tied to the head when it was saved."""
        owners = sorted(self._states, key=lambda matrix: not matrix.child)
        for table, relatives in ties.tables_without_weight(model, stored).items():
            if tied := [each for each in owners if (each.module, each.parameter) in relatives]:
                lend(layer_of(tied[0]), table)
            elif head := _head_for(table.module, unplaced):
                self._headless[table.module] = head

    @torch.no_grad()
    def finish(self) -> None:
        loader.set_states(self._states)
        for module, name, layer in self._biases:
            tied_bias.tie(module, name, layer)
        # This class of model, such as a classifier, lacks the head that holds its embedding.
        for embedding, state in self._headless.items():
            old = embedding.get_parameter("weight")
            device = offloading.keep_loaded(embedding) or old.device
            values = QuIPMatrix(state).dequantize().to(device, old.dtype)
            if old.is_meta:
                embedding.weight = nn.Parameter(values)
            else:
                old.copy_(values)


def _in_the_models_names(
    model: Any, stored: dict[str, Tensor], conversions: list[Any]
) -> tuple[dict[str, Tensor], list[Any]]:
    """A quantized checkpoint has the names of the class that saved it, not the published ones.
    So transformers' renamings apply only if they find more, as for one tower of that class."""
    places = {name for name, _ in model.named_modules(remove_duplicate=False)}
    matrices = {
        f"{path}.{matrix.child}".removeprefix(".")
        for path, module in model.named_modules(remove_duplicate=False)
        for matrix in dense.possible_matrices(module)
    }
    tensors = set(model.state_dict())
    prefix = f"{model.base_model_prefix}."

    def fits(name: str) -> bool:
        path, _, leaf = name.rpartition(".")
        if name in tensors or leaf not in (*ENTRIES, "weight", "bias"):
            return name in tensors
        # A matrix may lie inside a module, and an expert inside one of its stacks.
        return path in places or path in matrices or path.rpartition(".")[0] in tensors

    def named(rename: Callable[[str], str]) -> dict[str, Tensor]:
        found = {}
        for name in sorted(stored, key=core_model_loading.dot_natural_key):
            # A checkpoint with a head serves a model without one, and the other way round.
            forms = [
                form
                for each in (rename(name), name)
                for form in (each, each.removeprefix(prefix), prefix + each)
            ]
            found[next(filter(fits, forms), name)] = stored[name]
        return found

    renamings = [
        each for each in conversions if isinstance(each, core_model_loading.WeightRenaming)
    ]
    unused = copy.deepcopy(renamings)  # They record what they have seen.
    plain = named(lambda name: name)
    renamed = named(lambda name: core_model_loading.rename_source_key(name, unused, [])[0])
    is_better = sum(map(fits, renamed)) > sum(map(fits, plain))
    return (renamed, renamings) if is_better else (plain, [])


def _is_head(model: Any, path: str) -> bool:
    return model.base_model is not model and not path.startswith(f"{model.base_model_prefix}.")


def _drop_resized_heads(model: Any, stored: dict[str, Tensor]) -> None:
    """Leaves a head with another number of outputs dense. transformers then meets its decoy, and
    raises or goes on as `ignore_mismatched_sizes` says."""
    layers = dict(model.named_modules(remove_duplicate=False))
    for path in layers:
        if _is_head(model, path) and {f"{path}.header", f"{path}.weight"} <= stored.keys():
            matrix, rows = place_of(layers, path), stored[f"{path}.header"][4:5].tolist()
            if matrix is not None and rows not in ([], [matrix.shape[0]]):
                for entry in ENTRIES:
                    stored.pop(f"{path}.{entry}", None)


def _head_for(embedding: nn.Module, states: dict[str, State]) -> State | None:
    """Among the layers that the model has no place for, the one that the embedding was tied to."""
    if not isinstance(embedding, nn.Embedding):
        return None
    shape = [embedding.embedding_dim, embedding.num_embeddings]
    return next((state for state in states.values() if check_state(state)[3:5] == shape), None)


def _require_layers(model: Any, present: set[str], names: set[str], unplaced: list[str]) -> None:
    """transformers makes up a missing weight. That is right only for a new part, such as a head."""
    for target, source in model.all_tied_weights_keys.items():
        if present & {target, source}:
            present |= {target, source}
    is_saved_class = type(model).__name__ in (model.config.architectures or ())
    optional = model._keys_to_ignore_on_load_missing or ()
    for name in loader.missing_matrices(model, present):
        path = name.rpartition(".")[0]
        if name in present or any(re.search(pattern, name) for pattern in optional):
            continue
        parent = path.rpartition(".")[0]
        has_siblings = any(each.startswith(f"{parent}.".lstrip(".")) for each in names)
        is_a_gap = has_siblings and (is_saved_class or not _is_head(model, path))
        ending = ".".join(path.split(".")[-2:])
        elsewhere = [other for other in unplaced if f".{ending}." in f".{other}."]
        if is_a_gap or (elsewhere and not _is_head(model, path)):
            hint = (
                f"; it has '{elsewhere[0]}', so load it as the class that saved it"
                if elsewhere
                else ""
            )
            raise ValueError(
                f"quip: the checkpoint must hold every layer of {type(model).__name__}, "
                f"got no '{path}'{hint}"
            )
