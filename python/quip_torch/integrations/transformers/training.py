"""Stops transformers' Trainer from leaving out quantized layers. Importing this module does it.

transformers' own guard, the flag `is_quantized`, would also forbid evaluating and `.half()`.
"""

from collections.abc import Callable
from typing import Any

from torch import nn
from transformers.trainer import Trainer

from quip_torch.base.peft import has_adapter
from quip_torch.base.wrapping import around
from quip_torch.modules import QuIPMatrix


def _is_meant_to_train(model: nn.Module, path: str) -> bool:
    """A quantized layer has no `requires_grad` to set, so the parameters nearest to it decide."""
    while path:
        path = path.rpartition(".")[0]
        if parameters := list(model.get_submodule(path).parameters()):
            return all(parameter.requires_grad for parameter in parameters)
    return True


@around(Trainer, "train")
def _train(original: Callable[..., Any], trainer: Any, *arguments: Any, **keywords: Any) -> Any:
    model = trainer.model
    if not has_adapter(model):
        for path, layer in model.named_modules():
            if isinstance(layer, QuIPMatrix) and _is_meant_to_train(model, path):
                raise ValueError(
                    f"quip: a model needs an adapter to train, got none, and its layer '{path}' "
                    "is quantized; add one with PEFT, call quip_torch.dequantize, or freeze the "
                    "quantized part of the model with requires_grad_(False)"
                )
    return original(trainer, *arguments, **keywords)
