"""The quantization method, as transformers knows it. Importing this module registers it."""

import re
from typing import Any

import torch
from torch import Tensor, nn
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from quip_torch.huggingface import experts, ties
from quip_torch.huggingface.loading import Loading
from quip_torch.modules import (
    ENTRIES, QuIPConv1d, QuIPConv2d, QuIPEmbedding, QuIPGRU, QuIPLinear, QuIPLSTM, QuIPMultiheadAttention, holder, layers_read_by, require_heads,
)

# transformers prints this name if it does not know the method, so it is the name to import.
METHOD: Any = "quip_torch"


@register_quantization_config(METHOD)
class QuIPConfig(QuantizationConfigMixin):
    """Only names the method. The checkpoint says which layers are quantized, and how."""

    def __init__(self, **_: Any) -> None:
        self.quant_method = METHOD


@register_quantizer(METHOD)
class QuIPQuantizer(HfQuantizer):
    requires_calibration = True

    def _process_model_before_weight_loading(self, model: Any, **arguments: Any) -> None:
        self._loading = Loading(model, arguments.get("checkpoint_files"), model.config.dtype)
        mark_quantized(model)
        decoys = {name.removeprefix(f"{model.base_model_prefix}.") for name in _decoys(model)}
        model._keys_to_ignore_on_load_unexpected.update(f"{re.escape(name)}$" for name in decoys)

    def update_weight_conversions(self, weight_conversions: Any, model: Any = None) -> Any:
        """A quantized checkpoint has the model's own names, not those of the published one."""
        return [] if self._loading.is_quantized else weight_conversions

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> None:
        self._loading.finish()
        del self._loading
        # With this flag transformers refuses `.half()` and `.float()`, which work.
        model.is_quantized = False

    def get_state_dict_and_metadata(self, model: Any, **_: Any) -> tuple[Any, dict[str, str]]:
        tensors: dict[str, Tensor] = model.state_dict()
        require_heads(model)
        seen = set()
        for path, module in model.named_modules(remove_duplicate=False):
            # transformers refuses to save one tensor under two names.
            if isinstance(module, QuIPLinear) and module in seen:
                tensors |= {f"{path}.{name}": module.get_buffer(name).clone() for name in ENTRIES}
            seen.add(module)
        return tensors | {name: torch.zeros(0) for name in _decoys(model)}, {}

    def is_serializable(self, *_: Any, **__: Any) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return True


def _decoys(model: nn.Module) -> list[str]:
    """Dense weights to save with a wrong shape.

    Without quip_torch, transformers would make up the missing weights and go on. A wrong shape
    stops it.
    """
    mixtures = {path: module for path, module in model.named_modules() if experts.is_split(module)}
    in_mixtures = {layer for module in mixtures.values() for layer in module.modules()}
    weights, others = [], [experts.stack_name(path) for path in mixtures]
    for path, module in model.named_modules():
        if isinstance(module, QuIPLinear) and module not in in_mixtures:
            parent, _, child = path.rpartition(".")
            if replaced := _parameter_behind(model.get_submodule(parent), child):
                others.append(f"{parent}.{replaced}".removeprefix("."))
            else:
                weights.append(f"{path}.weight")
    return weights or others


def _parameter_behind(parent: nn.Module, child: str) -> str:
    """The dense module's parameter that its layer `child` replaced, or '' if that was a layer."""
    if isinstance(parent, QuIPConv1d | QuIPConv2d | QuIPEmbedding):
        return "weight"
    if isinstance(parent, QuIPLSTM | QuIPGRU):
        return f"weight_{child}"
    if isinstance(parent, QuIPMultiheadAttention) and child != "out_proj":
        return f"{child}_weight" if parent.in_proj_weight is None else "in_proj_weight"
    return next((name for name, link in holder.links_of(parent).items() if link.layer == child), "")


def mark_quantized(root: nn.Module) -> None:
    """Tells each transformers model in `root` that holds quantized layers how to save itself."""
    # The registry, and with it this module, is imported while that one is still being defined.
    from transformers.modeling_utils import PreTrainedModel

    models: list[Any] = [module for module in root.modules() if isinstance(module, PreTrainedModel)]
    for model in models:
        if any(isinstance(each, QuIPLinear) or layers_read_by(each) for each in model.modules()):
            ties.forget_quantized(model)
            model.config.quantization_config = QuIPConfig()
            model.hf_quantizer = QuIPQuantizer(model.config.quantization_config)
            # Tensors keep the model's names, which quip_torch.load and C++ look for.
            model._weight_conversions = []
