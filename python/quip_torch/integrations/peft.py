"""Adapts PEFT where it looks for a layer's parameters. Importing this module does it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from peft.peft_model import PeftModel
from peft.tuners.lora import ParamWrapper
from peft.tuners.tuners_utils import BaseTuner, BaseTunerLayer
from peft.utils.other import ModulesToSaveWrapper
from torch import nn
from transformers.pytorch_utils import Conv1D

from quip_torch.base.undo import all_or_nothing
from quip_torch.base.wrapping import around
from quip_torch.checkpoint import changes
from quip_torch.checkpoint.dequantization import dequantize, restore
from quip_torch.modules import QuIPLinear, QuIPStack, history, holder, holds_quantized
from quip_torch.modules.quantized import Quantized
from quip_torch.modules.stack import CHANGES, LowRank


@changes.listen
def mark(root: nn.Module) -> None:
    """An adapter notes whether its layer's weight is transposed. That of a Conv1D is, until it is
    quantized, and a merge into a square one would go wrong with no error."""
    for layer in [each for each in root.modules() if isinstance(each, BaseTunerLayer)]:
        base = layer.get_base_layer()
        if isinstance(base, QuIPLinear | Conv1D):
            for part in layer.modules():
                if "fan_in_fan_out" in vars(part):
                    part.fan_in_fan_out = isinstance(base, Conv1D)


@around(BaseTuner, "inject_adapter")
def _inject(
    original: Callable[..., None], tuner: Any, model: Any, adapter_name: str, *a: Any, **k: Any
) -> None:
    """PEFT knows a tie by a shared parameter. Without one, an adapter that is meant for both the
    embedding and the head would reach only the first."""
    config = tuner.peft_config[adapter_name]
    options = ("trainable_token_indices", "token_indices", "ensure_weight_tying")
    is_tied = getattr(getattr(model, "config", None), "tie_word_embeddings", False)
    if not holds_quantized(model):
        return original(tuner, model, adapter_name, *a, **k)
    if getattr(config, "bias", None) == "all":
        _require_dense_biases(model)
    # PEFT may yet try a write that is refused, as it does for bias="lora_only".
    with all_or_nothing(model):
        if is_tied and any(getattr(config, name, None) for name in options):
            restore(model, model.get_input_embeddings().modules())
            changes.announce(model)
        with _showing_stacks(model):
            original(tuner, model, adapter_name, *a, **k)


def _stacks_of(module: nn.Module) -> dict[str, QuIPStack]:
    layers = {name: holder.layer_of(module, link) for name, link in holder.links_of(module).items()}
    return {name: layer for name, layer in layers.items() if isinstance(layer, QuIPStack)}


@contextmanager
def _showing_stacks(model: nn.Module) -> Iterator[None]:
    """PEFT looks for a mixture's experts among the parameters."""
    shown: Any = [(module, name) for module in model.modules() for name in _stacks_of(module)]
    for module, name in shown:
        module._parameters[name] = getattr(module, name)
    try:
        yield
    finally:
        for module, name in shown:
            del module._parameters[name]


@around(ParamWrapper, "forward")
def _beside_codes(original: Callable[..., Any], wrapper: Any, *a: Any, **k: Any) -> Any:
    """PEFT would add the adapter to the dense weights. It runs beside the codes instead."""
    base = wrapper.get_base_layer()
    stack = _stacks_of(base).get(wrapper.parameter_name)
    if stack is None or wrapper.disable_adapters or wrapper.merged or k.get("adapter_names"):
        return original(wrapper, *a, **k)
    terms = []
    for name in filter(wrapper.lora_A.__contains__, wrapper.active_adapters):
        left, right, scaling = wrapper.get_delta_factors(name)
        is_transposed = holder.links_of(base)[wrapper.parameter_name].transposed
        up, down = (right.mT, left.mT) if is_transposed else (left, right)
        terms.append(LowRank(up, down * scaling))
    k.pop("adapter_names", None)
    vars(stack)[CHANGES] = terms
    try:
        return wrapper.base_layer(*a, **k)
    finally:
        vars(stack).pop(CHANGES, None)


def _require_dense_biases(model: nn.Module) -> None:
    for path, module in model.named_modules():
        if isinstance(module, Quantized) and module._lost_bias():
            raise ValueError(
                f"quip: an adapter's bias must not be 'all' if a quantized layer has a bias, got "
                f"layer '{path}', whose bias is fixed; use bias='none', with lora_bias=True to "
                "train a bias in each adapter"
            )


@around(BaseTuner, "merge_and_unload")
def _merge_for_good(original: Callable[..., Any], tuner: Any, *a: Any, **k: Any) -> Any:
    """Nothing can unmerge it now, so the layers let go of their earlier codes."""
    model = original(tuner, *a, **k)
    for module in model.modules():
        vars(module).pop(history.ATTRIBUTE, None)
    return model


@around(ModulesToSaveWrapper, "update")
def _copy(
    original: Callable[..., None], wrapper: Any, adapter_name: str, *a: Any, **k: Any
) -> None:
    """The adapter's copy of a module is there to be trained, so it is dense."""
    original(wrapper, adapter_name, *a, **k)
    if holds_quantized(copy := wrapper.modules_to_save[adapter_name]):
        dequantize(copy).requires_grad_(adapter_name in wrapper.active_adapters)


@around(PeftModel, "add_adapter")
def _prompt(
    original: Callable[..., None],
    model: Any,
    adapter_name: str,
    peft_config: Any,
    *a: Any,
    **k: Any,
) -> None:
    """PEFT knows the embedding by a parameter of the vocabulary's size, so it is shown one."""
    base = model.base_model
    embedding: Any = (
        base.get_input_embeddings()
        if peft_config.is_prompt_learning and holds_quantized(base)
        else None
    )
    is_quantized = isinstance(embedding, Quantized)
    if not is_quantized or "weight" in embedding._parameters:
        return original(model, adapter_name, peft_config, *a, **k)
    embedding._parameters["weight"] = embedding.weight
    try:
        return original(model, adapter_name, peft_config, *a, **k)
    finally:
        del embedding._parameters["weight"]
