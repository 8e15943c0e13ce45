"""Makes quantized models work in transformers, diffusers, PEFT, accelerate and the Hub's mixin.

These are optional and take seconds to import, so nothing here is the first to import one.
"""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from quip_torch.huggingface import experts
from quip_torch.import_hook import when_imported

# A library's module, and the one of ours that adapts the library as it is imported.
_ADAPTED = {
    "transformers.quantizers.auto": "quantizer",
    "transformers.modeling_utils": "pretrained",
    "transformers.trainer": "training",
    "diffusers.models.modeling_utils": "diffusion",
    "diffusers.loaders.lora_pipeline": "lora_pipelines",
    "peft.peft_model": "adapters",
    "accelerate.big_modeling": "big_models",
    "huggingface_hub.hub_mixin": "hub",
}


def register() -> None:
    for theirs, ours in _ADAPTED.items():
        when_imported(theirs, partial(_adapt, theirs.partition(".")[0], ours))


def _adapt(library: str, ours: str) -> None:
    """This runs inside the library's import, which must not fail for an untested release."""
    try:
        importlib.import_module(f"{__name__}.{ours}")
    except (ImportError, AttributeError, TypeError) as error:
        warnings.warn(
            f"quip: this release of {library} cannot save or load a quantized model: {error}",
            stacklevel=1,
        )


def mark(root: nn.Module) -> None:
    """Tells each of the libraries' modules in `root` what has become of its layers."""
    for name in ("pretrained", "diffusion", "adapters"):
        if adapter := sys.modules.get(f"{__name__}.{name}"):
            adapter.mark(root)


@contextmanager
def converting(model: nn.Module, file: dict[str, Tensor] | None = None) -> Iterator[None]:
    """Surrounds the conversion of a model's layers, by quantization or to those of a `file`."""
    with ExitStack() as undo:
        splits = []
        for path, module in experts.stacks_in(model):
            if file is None or experts.is_split_in(file, path):
                splits.append(experts.Split(module))
                undo.callback(splits[-1].undo)
                if file is not None:
                    file.pop(experts.stack_name(path), None)  # The decoy of save_pretrained.
        yield
        undo.pop_all()
    for split in splits:
        split.finish()
    mark(model)


def has_adapter(model: nn.Module) -> bool:
    """Whether PEFT has given the model one, and so has frozen the rest."""
    return any(vars(module).get("peft_config") or _has_prompt(module) for module in model.modules())


def _has_prompt(module: nn.Module) -> bool:
    return hasattr(type(module), "get_prompt") and "prompt_encoder" in module._modules


def _weights_whose_biases_train(model: nn.Module, config: Any) -> Iterator[Tensor]:
    """Under PEFT's option `bias`, which is "all", "none", or for the adapter's own layers."""
    choice = getattr(config, "bias", "none")
    for path, module in model.named_modules() if choice != "none" else ():
        is_chosen = choice == "all" or path.endswith("base_layer")
        if is_chosen and module._parameters.get("bias") is not None:
            yield from module.parameters(recurse=False)


def kept_dense(model: nn.Module) -> dict[Tensor, str]:
    """The parameters that a library saves or loads by itself, and so needs dense, with reasons."""
    adapters: list[Tensor] = []
    saved_apart: list[Tensor] = []
    with_trained_bias: list[Tensor] = []
    module: Any
    for module in model.modules():
        names = [*getattr(module, "adapter_layer_names", ())]  # PEFT's.
        names += ["prompt_encoder"] if _has_prompt(module) else []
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
