"""Rounds a dense model's weights to ggml's block formats, with ggml's own library."""

import ctypes
from pathlib import Path
from typing import Any

import torch
from quip_torch.modules.dense import linear_class, weight_and_bias
from torch import Tensor, nn

TYPE_NUMBERS = {"q4_0": 2, "q2_K": 10, "q6_K": 14}  # Of enum ggml_type.
HEAD_TYPE = "q6_K"  # llama.cpp's choice for the head of both formats.


@torch.no_grad()
def round_model(model: Any, batches: list[dict[str, Any]], kind: str, library: Path) -> int:
    """Leaves float weights on the format's grid. Gives the bytes that the model's tensors need."""
    ggml = ctypes.CDLL(str(library.absolute()))
    size = sum(parameter.nbytes for parameter in model.parameters())
    for layer, importance in _importances(model, batches).items():
        weight, _ = weight_and_bias(layer)
        size += _round(ggml, weight, kind, importance) - weight.nbytes
    head = model.get_output_embeddings().weight
    return int(size + _round(ggml, head, HEAD_TYPE, None) - head.nbytes)


def _importances(model: Any, batches: list[dict[str, Any]]) -> dict[nn.Module, Tensor]:
    """Each input's mean square, which llama.cpp calls the importance matrix."""
    means: dict[nn.Module, Tensor] = {}

    def add(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        share = inputs[0].flatten(0, -2).square().mean(0) / len(batches)
        means[layer] = means.get(layer, 0) + share

    layers = filter(linear_class, model.base_model.modules())
    hooks = [layer.register_forward_pre_hook(add) for layer in layers]
    for batch in batches:
        model.base_model(**batch)
    for hook in hooks:
        hook.remove()
    return means


def _round(ggml: ctypes.CDLL, weight: Tensor, kind: str, importance: Tensor | None) -> int:
    def address(tensor: Tensor | None) -> ctypes.c_void_p:
        return ctypes.c_void_p(None if tensor is None else tensor.data_ptr())

    rows = weight.contiguous()
    blocks = torch.empty(rows.numel(), dtype=torch.uint8)
    ggml.ggml_quantize_chunk.restype = ctypes.c_size_t
    size: int = ggml.ggml_quantize_chunk(
        TYPE_NUMBERS[kind],
        address(rows),
        address(blocks),
        *map(ctypes.c_int64, (0, *rows.shape)),
        address(importance),
    )
    ggml[f"dequantize_row_{kind}"](address(blocks), address(rows), ctypes.c_int64(rows.numel()))
    weight.copy_(rows)
    return size
