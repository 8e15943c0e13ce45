"""A copy of a model to trace, so that other threads can go on using the model itself."""

import copy
from functools import partial
from types import MethodType
from typing import Any

from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from quip_torch.language.language_model import LanguageModel


def twin_of(model: LanguageModel, attention: str | None = None) -> LanguageModel:
    """It has modules and configurations of its own, and shares the model's tensors. Its text may
    take another implementation of `attention`."""
    twins = {id(module): object.__new__(type(module)) for module in model.modules()}
    configs: dict[int, Any] = {}

    def twin(value: Any) -> Any:
        if isinstance(value, PreTrainedConfig):
            return copy.deepcopy(value, configs)
        if isinstance(value, MethodType):  # A forward that was patched.
            return MethodType(value.__func__, twin(value.__self__))
        if type(value) is partial:  # Likewise.
            return partial(value.func, *map(twin, value.args), **value.keywords)
        return twins.get(id(value), value) if isinstance(value, nn.Module) else value

    for module in model.modules():
        own = vars(twins[id(module)])
        own |= {name: twin(value) for name, value in vars(module).copy().items()}
        own["_modules"] = {name: twin(child) for name, child in module._modules.items()}
        if isinstance(module, PreTrainedModel):
            # This reads the tokens' values, only to give advice.
            own["warn_if_padding_and_no_attention_mask"] = lambda *_: None
    result = twin(model)
    for config in (result.config, result.config.get_text_config()) if attention else ():
        config._attn_implementation = {"": attention}
    return result
