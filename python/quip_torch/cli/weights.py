"""A published checkpoint's tensors, and which of them transformers reads into the model."""

from typing import Any

from torch import Tensor
from transformers import PreTrainedModel, core_model_loading, modeling_utils
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.quantizers.auto import AutoHfQuantizer, AutoQuantizationConfig

from quip_torch.checkpoint import loader
from quip_torch.language.language_model import LanguageModel

# Formats that models are published in, and that transformers makes dense without other packages.
DEQUANTIZED = ("fp8", "mxfp8", "mxfp4")


def declared_format(config: Any) -> dict[str, Any]:
    """The quantization_config of config.json, which is empty for a dense model."""
    parts = config, config.get_text_config()
    return next(filter(None, (getattr(part, "quantization_config", None) for part in parts)), {})


def loads_dense(config: Any) -> bool:
    declared = declared_format(config)
    return not declared or declared.get("quant_method") in DEQUANTIZED


def dequantization(config: Any) -> Any:
    """The quantization_config with which `from_pretrained` gives a dense model, if it needs one."""
    declared = declared_format(config)
    if declared.get("quant_method") not in DEQUANTIZED:
        return None
    return AutoQuantizationConfig.from_dict(declared | {"dequantize": True})


class Weights:
    """The checkpoint `name`, beside the dense `model` that was loaded from it. One whose
    scales were not applied is refused.

    transformers' own list of unexpected tensors will not do: it has new names for some, and omits
    those that a class is known to ignore, such as a draft head.

    Attributes:
        extra: The unread tensors that form parts of their own, such as a draft or value head.
        stray: The names of those inside the model's layers, such as an old attention mask.
    """

    def __init__(self, name: str, config: Any, model: LanguageModel) -> None:
        self.name, self.format = name, declared_format(config)
        self.paths = _checkpoint_files(name, config)
        stored = loader.mapped(self.paths)
        layers = {
            form
            for path, module in model.named_modules(remove_duplicate=False)
            if not isinstance(module, PreTrainedModel)
            for form in (path, path.removeprefix(f"{model.base_model_prefix}."))
        }
        unread = _unread(list(stored), config, model)
        self.stray = [name for name, renamed in unread.items() if _owner(renamed) in layers]
        self.extra: dict[str, Tensor] = {
            name: stored[name] for name in sorted(unread.keys() - set(self.stray))
        }
        self._require_scales_applied(stored)

    def _require_scales_applied(self, stored: dict[str, Tensor]) -> None:
        """Without its scale a weight loads, and is wrong by a large factor."""
        unread = {*self.stray, *self.extra}
        read = {name: tensor for name, tensor in stored.items() if name not in unread}
        narrow = {_owner(name) for name, tensor in read.items() if tensor.element_size() == 1}
        for name in sorted(unread):
            qualifies = any(name[:end] in read for end, mark in enumerate(name) if mark in "._")
            if qualifies or (not self.format and _owner(name) in narrow):
                raise ValueError(
                    f"the model {self.name} must declare its weights' format, got a tensor {name} "
                    "that transformers does not apply; give config.json the quantization_config "
                    "that it was published with, or name its dense original"
                )
        self._require_whole_blocks(read)

    def _require_whole_blocks(self, read: dict[str, Tensor]) -> None:
        """transformers divides a weight evenly among its scales, even if the last block is cut."""
        block = self.format.get("weight_block_size") or ()
        for name, weight in read.items():
            if weight.is_floating_point() and (scales := read.get(f"{name}_scale_inv")) is not None:
                sides = zip(weight.shape[::-1], scales.shape[::-1], block[::-1], strict=False)
                if any(
                    1 < count == -(-size // side) and size % side for size, count, side in sides
                ):
                    raise ValueError(
                        f"the model {self.name} must have whole blocks of {block} for transformers "
                        f"to dequantize, got {name} of {list(weight.shape)}; name a dense copy"
                    )


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def _checkpoint_files(name: str, config: Any) -> list[str]:
    paths, _ = modeling_utils._get_resolved_checkpoint_files(
        name,
        variant=None,
        gguf_file=None,
        use_safetensors=None,
        user_agent=None,
        is_remote_code=False,
        transformers_explicit_filename=getattr(config, "transformers_weights", None),
    )
    return paths or []


def _unread(names: list[str], config: Any, model: LanguageModel) -> dict[str, str]:
    """The names that lead to none of the model's tensors, each as transformers would rename it."""
    quantizer = None
    if (wanted := dequantization(config)) is not None:
        quantizer = AutoHfQuantizer.from_config(wanted, pre_quantized=True)
    steps = get_model_conversion_mapping(model, hf_quantizer=quantizer)
    renamings = [step for step in steps if isinstance(step, core_model_loading.WeightRenaming)]
    converters = [step for step in steps if isinstance(step, core_model_loading.WeightConverter)]
    own, unread = model.state_dict(), {}
    for name in sorted(names, key=core_model_loading.dot_natural_key):
        renamed, _ = core_model_loading.rename_source_key(
            name, renamings, converters, model.base_model_prefix, own
        )
        if renamed not in own and name not in own:
            unread[name] = renamed
    return unread
