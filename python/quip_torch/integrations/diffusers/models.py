"""The quantization method, as diffusers knows it. Importing this module registers it."""

from collections.abc import Callable
from enum import Enum
from typing import Any

from diffusers.configuration_utils import FrozenDict
from diffusers.models.modeling_utils import ModelMixin
from diffusers.quantizers import auto
from diffusers.quantizers.base import DiffusersQuantizer
from diffusers.quantizers.quantization_config import QuantizationConfigMixin
from torch import nn

from quip_torch.base.wrapping import around
from quip_torch.checkpoint import changes, checksums, dequantization, loader
from quip_torch.modules import holds_quantized, require_heads


class Method(str, Enum):
    """diffusers asks a method's name for its `value`."""

    QUIP = "quip_torch"


class QuIPConfig(QuantizationConfigMixin):  # type: ignore[misc]
    """Only names the method. The checkpoint says which layers are quantized, and how."""

    def __init__(self, **_: Any) -> None:
        self.quant_method = Method.QUIP

    def to_diff_dict(self) -> Any:
        return self.to_dict()


class QuIPQuantizer(DiffusersQuantizer):  # type: ignore[misc]
    requires_calibration = True
    use_keep_in_fp32_modules = True
    is_serializable = is_trainable = is_compileable = True

    def maybe_update_loaded_keys(self, loaded_keys: list[str], checkpoint_files: Any) -> list[str]:
        self._files = checkpoint_files
        return loaded_keys

    def _process_model_before_weight_loading(self, model: Any, **_: Any) -> None:
        stored = loader.mapped(self._files)
        self._states = loader.convert_like(model, stored)
        if missing := loader.missing_matrices(model, stored):
            raise ValueError(f"quip: the checkpoint must hold every layer, got no '{missing[0]}'")

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> None:
        loader.set_states(self._states)
        del self._states
        # With this flag diffusers refuses `.half()` and `.to(dtype)`, which work.
        model.is_quantized = False

    def get_state_dict_and_metadata(self, state_dict: Any, **_: Any) -> tuple[Any, dict[str, Any]]:
        return loader.unshared(state_dict), checksums.metadata_for(state_dict.items())

    def dequantize(self, model: Any) -> Any:
        return dequantization.dequantize(model)


@changes.listen
def mark(root: nn.Module) -> None:
    """Tells each model in `root` how to save itself."""
    for model in [each for each in root.modules() if isinstance(each, ModelMixin)]:
        if holds_quantized(model):
            model.hf_quantizer = QuIPQuantizer(QuIPConfig())
            if hasattr(model, "_internal_dict"):
                model.register_to_config(quantization_config={"quant_method": Method.QUIP.value})
        elif isinstance(vars(model).get("hf_quantizer"), QuIPQuantizer):
            for name in ("hf_quantizer", "quantization_method"):
                vars(model).pop(name, None)
            kept = dict(getattr(model, "_internal_dict", {}))
            kept.pop("quantization_config", None)
            model._internal_dict = FrozenDict(kept)


@around(ModelMixin, "save_pretrained")
def _save(original: Callable[..., Any], model: Any, *arguments: Any, **keywords: Any) -> Any:
    """Its layers may have been quantized, replaced or made dense one by one."""
    require_heads(model)
    mark(model)
    return original(model, *arguments, **keywords)


auto.AUTO_QUANTIZER_MAPPING[Method.QUIP.value] = QuIPQuantizer
auto.AUTO_QUANTIZATION_CONFIG_MAPPING[Method.QUIP.value] = QuIPConfig
