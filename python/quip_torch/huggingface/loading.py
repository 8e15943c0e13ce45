"""The two halves of `from_pretrained`, around transformers' own reading of the tensors."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from quip_torch.conversion import convert, layer_of, lend, match_states
from quip_torch.huggingface import experts, ties
from quip_torch.modules import QuIPLinear
from quip_torch.modules.state import take_states

State = dict[str, Tensor]


class Loading:
    """Converts the layers of a model on the meta device to those of the checkpoint."""

    def __init__(self, model: Any, files: Sequence[str] | None, dtype: torch.dtype) -> None:
        stored = _map_files(model, files)
        for path, module in experts.stacks_in(model):
            if experts.is_split_in(stored, path):
                experts.Split(module)
                vars(module)["_is_hf_initialized"] = True  # Its initializer would look for stacks.

        states = take_states(stored)
        self.is_quantized = bool(states)
        matched = match_states(model, states, stored)
        convert(model, matched, {})
        self._states = {layer_of(matrix): state for matrix, state in matched.items()}
        # Such as T5's `wo`, whose outputs would overflow float16.
        for pattern, wide in model._get_dtype_plan(dtype).items():
            for path, module in model.named_modules(remove_duplicate=False):
                if module in self._states and re.search(pattern, path):
                    module.to(wide)

        self._headless: dict[nn.Module, State] = {}
        # An embedding that has a matrix of its own was not tied to the head when it was saved.
        owners = sorted(matched, key=lambda matrix: not matrix.child)
        for table, relatives in ties.tables_without_weight(model, stored).items():
            if tied := [each for each in owners if (each.module, each.parameter) in relatives]:
                lend(layer_of(tied[0]), table)
            elif isinstance(table.module, nn.Embedding) and (
                head := _state_of_shape(states, table.module)
            ):
                self._headless[table.module] = head
        for path, module in model.named_modules():
            if module in self._headless:
                model._keys_to_ignore_on_load_missing.add(re.escape(f"{path}.weight"))

    @torch.no_grad()
    def finish(self) -> None:
        # transformers may have cast the tensors, and leaves them where the file has them, which
        # is not always at the alignment that the kernels need.
        for layer, state in self._states.items():
            device = layer.codes.device
            layer.set_state({name: part.to(device, copy=True) for name, part in state.items()})
        # This class of model, such as a classifier, lacks the head that holds its embedding.
        for embedding, state in self._headless.items():
            embedding.get_parameter("weight").copy_(QuIPLinear(state).dequantize())


def _map_files(model: Any, files: Sequence[str] | None) -> dict[str, Tensor]:
    """The checkpoint's tensors, mapped into memory and not read, under the model's names."""
    if not files or not all(str(file).endswith(".safetensors") for file in files):
        raise ValueError(f"quip: a quantized model must come from safetensors files, got {files}")
    with torch.device("cpu"):
        stored = {name: tensor for file in files for name, tensor in load_file(file).items()}
    # A checkpoint with a head serves a model without one, and the other way round.
    prefix = f"{model.base_model_prefix}."
    if model.base_model is model:
        return {name.removeprefix(prefix): tensor for name, tensor in stored.items()}
    if not any(name.startswith(prefix) for name in stored):
        return {prefix + name: tensor for name, tensor in stored.items()}
    return stored


def _state_of_shape(states: dict[str, State], embedding: nn.Module) -> State | None:
    shape = embedding.get_parameter("weight").shape
    return next(
        (state for state in states.values() if QuIPLinear(state).weight.shape == shape), None
    )
