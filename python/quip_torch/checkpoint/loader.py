"""Gives a model the layers of a checkpoint. Its caller, ours or a library's, fills in the rest."""

import os
import zipfile
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from quip_torch.base.undo import all_or_nothing
from quip_torch.checkpoint import changes, checksums
from quip_torch.checkpoint.conversion import convert, layer_of, lenders_in, match_states
from quip_torch.checkpoint.dequantization import restore_like
from quip_torch.modules import ENTRIES, dense, split_experts
from quip_torch.modules.state import State, beside, take_states

# The matrices that have been quantized, with their states as the checkpoint has them.
Loaded = Mapping[dense.Matrix, State]


def can_be_mapped(file: str | os.PathLike[str]) -> bool:
    """Every file can, except one in torch's old format."""
    return os.fspath(file).endswith(".safetensors") or zipfile.is_zipfile(file)


def mapped(files: Sequence[str | os.PathLike[str]] | None) -> dict[str, Tensor]:
    """A checkpoint's tensors, mapped into memory where that can be done, and otherwise read."""
    from safetensors.torch import load_file  # Each of the libraries depends on it.

    def read(file: str) -> dict[str, Tensor]:
        if file.endswith(".safetensors"):
            checksums.check(file)
            return load_file(file)
        return dict(torch.load(file, "cpu", weights_only=True, mmap=can_be_mapped(file)))

    if not files:
        raise ValueError(f"quip: a quantized model must come from files, got {files}")
    with torch.device("cpu"):
        return {name: tensor for file in files for name, tensor in read(os.fspath(file)).items()}


def has_layers(stored: Mapping[str, Tensor]) -> bool:
    """Whether the checkpoint holds a quantized layer."""
    return bool(take_states(dict(stored)))


@contextmanager
def loading(
    model: nn.Module, stored: dict[str, Tensor], unplaced: dict[str, State] | None = None
) -> Iterator[Loaded]:
    """`convert_like`, for a model that must stay as it was if the block fails."""
    with ExitStack() as undo:
        splits = []
        for path, module in split_experts.split_in(model, stored):
            splits.append(split_experts.Split(module))
            undo.callback(splits[-1].undo)
            stored.pop(split_experts.stack_name(path), None)  # The decoy of save_pretrained.
        with all_or_nothing(model):
            yield convert_like(model, stored, unplaced)
        undo.pop_all()
    for split in splits:
        split.finish()
    changes.announce(model)


def convert_like(
    model: nn.Module, stored: dict[str, Tensor], unplaced: dict[str, State] | None = None
) -> Loaded:
    """Makes each layer quantized or dense as the checkpoint has it.

    `stored` keeps its other tensors. A layer that the model lacks is refused, unless there is an
    `unplaced` to put it in.
    """
    states = take_states(stored)
    restore_like(model, stored)
    matched = match_states(model, states, stored)
    for path, state in states.items():
        if unplaced is None:
            raise ValueError(f"quip: the model has no layer '{path}', which the checkpoint has")
        unplaced[path] = state
    placed = {matrix: beside(matrix.weight, state) for matrix, state in matched.items()}
    convert(model, placed, lenders_in(model, list(matched), stored))
    return matched


def missing_matrices(model: nn.Module, stored: Container[str]) -> list[str]:
    """The layers whose dense weights the checkpoint has under none of their names."""
    parameters = list(model.named_parameters(remove_duplicate=False))
    found = {id(tensor) for name, tensor in parameters if name in stored}
    return [
        f"{path}.{matrix.parameter}".removeprefix(".")
        for path, module in model.named_modules()
        for matrix in dense.matrices_of(module)
        if matrix.parameter in module._parameters
        if id(module._parameters[matrix.parameter]) not in found
    ]


def set_states(states: Loaded) -> None:
    """A library may cast the tensors, and leaves them where the file has them, which is not always
    at the alignment that the kernels need. An offloaded layer is read from the library's copy."""
    for matrix, state in states.items():
        layer = layer_of(matrix)
        if not (codes := layer.codes).is_meta:
            layer.set_state(
                {name: part.to(codes.device, copy=True) for name, part in state.items()}
            )


def unshared(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """safetensors refuses one tensor under two names, as a layer with two parents has."""
    result, seen = dict(tensors), set()
    for name, tensor in tensors.items():
        if name.rpartition(".")[2] in ENTRIES and not tensor.is_meta:
            if tensor.data_ptr() in seen:
                result[name] = tensor.clone()
            seen.add(tensor.data_ptr())
    return result
