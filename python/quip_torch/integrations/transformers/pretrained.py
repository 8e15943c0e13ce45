"""Adapts transformers' models. Importing this module does it."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import nn
from transformers.modeling_utils import PreTrainedModel

from quip_torch.base.wrapping import around
from quip_torch.checkpoint import changes, dequantization
from quip_torch.integrations.transformers import ties, versions
from quip_torch.integrations.transformers.quantizer import QuIPConfig, QuIPQuantizer, is_ours
from quip_torch.modules import QuIPMatrix, adopt_heads, holds_quantized, require_heads


@changes.listen
def mark(root: nn.Module) -> None:
    """Tells each model in `root` how to save itself."""
    models: list[Any] = [each for each in root.modules() if isinstance(each, PreTrainedModel)]
    if not versions.is_supported():
        return
    quantized = [model for model in models if holds_quantized(model)]
    # A model shares its configuration with its parts, so marking comes last.
    for model in models:
        if model not in quantized:
            _unmark(model)
    for model in quantized:
        ties.update(model)
        for config in _configs(model.config):
            config.quantization_config = QuIPConfig()
        # Without a type in the config, transformers would load it in that of a layer's scales.
        model.config.dtype = model.config.dtype or _dtype_of(model)
        model.hf_quantizer = QuIPQuantizer(model.config.quantization_config)
        # Tensors keep the model's names, which quip_torch.load and C++ look for.
        model._weight_conversions = []


def _dtype_of(model: nn.Module) -> torch.dtype:
    samples = (each.weight_sample for each in model.modules() if isinstance(each, QuIPMatrix))
    tensors = chain(model.parameters(), samples, [torch.empty(0)])
    return next(tensor.dtype for tensor in tensors if tensor.is_floating_point())


def _unmark(model: Any) -> None:
    for config in _configs(model.config):
        if is_ours(getattr(config, "quantization_config", None)):
            del config.quantization_config
            vars(config).pop("_is_quantized", None)
    if isinstance(vars(model).get("hf_quantizer"), QuIPQuantizer):
        ties.update(model)
        for name in ("hf_quantizer", "quantization_method", "_weight_conversions"):
            vars(model).pop(name, None)


def _configs(config: Any) -> list[Any]:
    """With those of its parts, since a class may load one of those alone."""
    parts = [getattr(config, name, None) for name in getattr(config, "sub_configs", ())]
    return [
        config,
        *(each for part in parts if hasattr(part, "to_dict") for each in _configs(part)),
    ]


@around(PreTrainedModel, "save_pretrained")
def _save(original: Callable[..., Any], model: Any, *arguments: Any, **keywords: Any) -> Any:
    """Its layers may have been quantized, replaced or made dense one by one."""
    if holds_quantized(model):
        versions.require_supported()
        if model.get_output_embeddings() is not None:
            adopt_heads(model)
        require_heads(model)
        # Otherwise a class that loads one part would take the type of a layer's scales.
        for config in _configs(model.config)[1:]:
            config.dtype = config.dtype or model.dtype
    mark(model)
    return original(model, *arguments, **keywords)


@around(PreTrainedModel, "resize_token_embeddings")
def _resize(original: Callable[..., Any], model: Any, *arguments: Any, **keywords: Any) -> Any:
    """New rows have no codes, so the embedding and the head become dense."""
    sizes = [*arguments[:2], keywords.get("new_num_tokens"), keywords.get("pad_to_multiple_of")]
    if holds_quantized(model):
        embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
        if any(size not in (None, len(embedding.weight)) for size in sizes):
            dequantization.restore(model, [each for each in (embedding, head) if each is not None])
            mark(model)
    return original(model, *arguments, **keywords)
