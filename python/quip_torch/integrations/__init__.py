"""Makes quantized models work in other libraries. Nothing in the rooms before this imports it.

The libraries are optional and take seconds to import, so each is adapted when a program imports it.
"""

import importlib
import warnings
from functools import partial

from quip_torch.base.import_hook import when_imported

# A library's module, and the one of ours that adapts the library as it is imported.
_ADAPTED = {
    "transformers.quantizers.auto": "transformers.quantizer",
    "transformers.modeling_utils": "transformers.pretrained",
    "transformers.trainer": "transformers.training",
    "diffusers.models.modeling_utils": "diffusers.models",
    "diffusers.loaders.lora_pipeline": "diffusers.pipelines",
    "peft.peft_model": "peft",
    "accelerate.big_modeling": "accelerate",
    "huggingface_hub.hub_mixin": "hub",
    "torch.onnx": "onnx",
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
