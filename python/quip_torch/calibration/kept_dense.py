"""The parameters that other libraries save or load by themselves, and so need dense."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from quip_torch.base.peft import has_prompt


def _weights_whose_biases_train(model: nn.Module, config: Any) -> Iterator[Tensor]:
    """Under PEFT's option `bias`, which is "all", "none", or for the adapter's own layers."""
    choice = getattr(config, "bias", "none")
    for path, module in model.named_modules() if choice != "none" else ():
        is_chosen = choice == "all" or path.endswith("base_layer")
        if is_chosen and module._parameters.get("bias") is not None:
            yield from module.parameters(recurse=False)


def kept_dense(model: nn.Module) -> dict[Tensor, str]:
    """Each of them, with the reason."""
    adapters: list[Tensor] = []
    saved_apart: list[Tensor] = []
    with_trained_bias: list[Tensor] = []
    module: Any
    for module in model.modules():
        names = [*getattr(module, "adapter_layer_names", ())]  # PEFT's.
        names += ["prompt_encoder"] if has_prompt(module) else []
        for part in filter(None, map(module._modules.get, names)):
            adapters += part.parameters()
        for config in (vars(module).get("peft_config") or {}).values():
            with_trained_bias += _weights_whose_biases_train(module, config)
        is_speech = hasattr(type(module), "_get_adapters")  # It has an adapter for each language.
        if is_speech and getattr(module.config, "adapter_attn_dim", None):
            adapters += module._get_adapters().values()
        if hasattr(type(module), "save_torch_weights") and not any(
            hasattr(part, "save_pretrained") for part in module.modules()
        ):
            saved_apart += module.parameters()
    return {
        **dict.fromkeys(with_trained_bias, "an adapter trains and saves its bias"),
        **dict.fromkeys(adapters, "it belongs to an adapter"),
        **dict.fromkeys(saved_apart, "sentence-transformers loads this module only dense"),
    }
