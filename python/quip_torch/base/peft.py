"""Recognises PEFT's adapters in a model, without importing PEFT."""

from torch import nn


def has_adapter(model: nn.Module) -> bool:
    """Whether PEFT has given the model one, and so has frozen the rest."""
    return any(vars(module).get("peft_config") or has_prompt(module) for module in model.modules())


def has_prompt(module: nn.Module) -> bool:
    return hasattr(type(module), "get_prompt") and "prompt_encoder" in module._modules
