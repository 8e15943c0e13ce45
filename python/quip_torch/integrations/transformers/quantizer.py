"""The quantization method, as transformers knows it. Importing this module registers it."""

import re
from typing import Any

import torch
from transformers.integrations.accelerate import load_offloaded_parameter
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from quip_torch.checkpoint import checksums, decoys, dequantization, loader
from quip_torch.integrations.transformers import versions

# transformers prints this name if it does not know the method, so it is the name to import.
METHOD: Any = "quip_torch"


@register_quantization_config(METHOD)
class QuIPConfig(QuantizationConfigMixin):
    """Only names the method. The checkpoint says which layers are quantized, and how."""

    def __init__(self, **_: Any) -> None:
        self.quant_method = METHOD


def is_ours(config: Any) -> bool:
    """Whether a quantization_config, which may still be a dict, names this method."""
    return isinstance(config, QuIPConfig) or config == {"quant_method": METHOD}


@register_quantizer(METHOD)
class QuIPQuantizer(HfQuantizer):
    requires_calibration = True

    def _process_model_before_weight_loading(self, model: Any, **arguments: Any) -> None:
        versions.require_supported()
        self._pending = model, arguments.get("checkpoint_files")

    def update_weight_conversions(self, weight_conversions: Any, model: Any = None) -> Any:
        """The layers are converted here, where transformers first says how it renames tensors."""
        if "_pending" not in vars(self):  # It is loading an adapter.
            return weight_conversions
        # That module needs a transformers that is supported, and fully imported.
        from quip_torch.integrations.transformers.loading import Loading

        loaded, paths = vars(self).pop("_pending")
        self._loading = Loading(loaded, paths, weight_conversions)
        ignored = {
            name.removeprefix(f"{loaded.base_model_prefix}.") for name in decoys.names(loaded)
        }
        loaded._keys_to_ignore_on_load_unexpected.update(f"{re.escape(name)}$" for name in ignored)
        return self._loading.conversions

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> None:
        vars(self).pop("_loading").finish()
        # With this flag transformers refuses `.half()` and `.float()`, which work.
        model.is_quantized = False

    def get_state_dict_and_metadata(self, model: Any, **_: Any) -> tuple[Any, dict[str, str]]:
        if getattr(model, "_hf_peft_config_loaded", False):  # Only the adapter is saved.
            return None, {}
        tensors = loader.unshared(model.state_dict()) | decoys.tensors(model)
        return tensors, checksums.metadata_for(
            (name, load_offloaded_parameter(model, name) if tensor.is_meta else tensor)
            for name, tensor in tensors.items()
        )

    def dequantize(self, model: Any, dtype: torch.dtype | None = None) -> Any:
        dequantization.dequantize(model)
        return model if dtype is None else model.to(dtype)

    def is_serializable(self, *_: Any, **__: Any) -> bool:
        return True

    @property
    def is_compileable(self) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return True
