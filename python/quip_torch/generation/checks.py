"""What a model must be and do for a step to stand in for it, on any device."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from transformers import GenerationMixin
from transformers.cache_utils import DynamicCache

from quip_torch.base import offloading
from quip_torch.generation.caches import is_plain
from quip_torch.language.language_model import LanguageModel

# Of `generate`'s arguments for the model, those for which a step stands in.
STEP_ARGUMENTS = {
    "input_ids",
    "attention_mask",
    "inputs_embeds",
    "position_ids",
    "cache",
    "use_cache",
    "logits_to_keep",
}
_READS_VALUES = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
# Over the logits' spread. Rounding to int8 and to bfloat16 leaves a few hundredths.
_MOST_ERROR = 0.25


class Unsupported(ValueError):
    """What a compiled step cannot do. The text completes "..., because"."""


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Makes a model's failure the reason why it has no step."""
    try:
        yield
    except Unsupported:
        raise
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise Unsupported(f"it could not be {action} ({cause})") from error


@contextmanager
def plain_modes(device: torch.device) -> Iterator[None]:
    """The caller's modes would change the operators that are recorded."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def check_language_model(model: LanguageModel, device: torch.device) -> None:
    if model.config.is_encoder_decoder:
        raise Unsupported("it has an encoder")
    if not is_plain(DynamicCache(config=model.config)):
        raise Unsupported("it has a kind of cache of its own")
    if not _prepares_plainly(model):
        raise Unsupported("it prepares each step's inputs in a way of its own")
    check_model(model, device)


def check_model(model: nn.Module, device: torch.device) -> None:
    is_elsewhere = any(
        tensor.device != device and tensor.numel()
        for tensor in chain(model.parameters(), model.buffers())
    )
    if is_elsewhere or any(map(offloading.is_offloaded, model.modules())):
        raise Unsupported(f"it is not wholly on {'the CPU' if device.type == 'cpu' else device}")
    if any(global_hooks()):
        raise Unsupported("there is a hook on every module")
    for name, module in model.named_modules():
        if module.training:
            raise Unsupported(f"'{name or type(model).__name__}' is in training mode")
        if _hooks_of(module):
            raise Unsupported(f"'{name or type(model).__name__}' has a hook")


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Without those that only stand for something missing."""
    return {
        name: own
        for name, own in arguments.items()
        if own is not None and own is not False and (type(own) is not dict or given(own))
    }


def later_inputs(model: LanguageModel, tokens: Tensor, **arguments: Any) -> dict[str, Any]:
    """What `generate` would give to the model at each step after the prompt, such as no image."""
    return given(model.prepare_inputs_for_generation(tokens, next_sequence_length=1, **arguments))


def _prepares_plainly(model: LanguageModel) -> bool:
    """One step shows it for transformers' own classes. Another's may differ at any step."""
    prepare, update = model.prepare_inputs_for_generation, model._update_model_kwargs_for_generation
    if getattr(update, "__func__", None) is not GenerationMixin._update_model_kwargs_for_generation:
        return False
    if not getattr(prepare, "__module__", "").startswith("transformers."):
        return False
    tokens = torch.arange(2, device=model.device)[None]
    cache = DynamicCache(config=model.config)
    with explained("prepared"):
        inputs = later_inputs(model, tokens, position_ids=tokens, cache=cache, use_cache=True)
    last = [inputs.pop(name, tokens).tolist() for name in ("input_ids", "position_ids")]
    return (
        last == [[[1]]] * 2
        and inputs.get("cache") is cache
        and inputs.keys() <= STEP_ARGUMENTS - {"attention_mask"}
    )


def global_hooks() -> tuple[Any, ...]:
    return nn.modules.module._global_forward_pre_hooks, nn.modules.module._global_forward_hooks


def _hooks_of(module: nn.Module) -> list[Callable[..., Any]]:
    """But for those with which transformers collects hidden states, when it is asked to."""
    hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
    return [
        hook for hook in hooks if not getattr(hook, "__module__", "").startswith("transformers.")
    ]


def check_operator(function: Any, arguments: Any, keywords: Any) -> None:
    """Refuses an operator that shows a tensor's values to the host."""
    aten = torch.ops.aten
    reads = any(tag in function.tags for tag in _READS_VALUES)
    if function is aten.index.Tensor:  # It does so only for a mask.
        indices = [index for index in arguments[1] if index is not None]
        reads = any(index.dtype in (torch.bool, torch.uint8) for index in indices)
    elif function is aten._to_copy.default:
        reads = keywords.get("device") == torch.device("cpu") and not arguments[0].is_cpu
    if reads:
        raise Unsupported(f"its work depends on a tensor's values ({function})")


def check_logits(model: LanguageModel, read: Callable[[list[Tensor]], list[Tensor]]) -> None:
    """The last defence against a model that does something which a step did not see.

    `read` is given a text in parts, and returns the logits after each.
    """
    vocabulary = model.config.get_text_config().vocab_size
    tokens = torch.linspace(1, vocabulary // 2, steps=6).long()[None].to(model.device)
    expected = model(tokens, use_cache=False).logits[0, -3:].float()
    actual = torch.cat(read(list(tokens.split([4, 1, 1], dim=1))))  # type: ignore[no-untyped-call]
    allowed = ~expected.isneginf().any(0)  # Some models rule tokens out.
    errors = (actual - expected)[:, allowed].std(1) / expected[:, allowed].std(1)
    check_error("logits", errors.mean())


def check_error(name: str, error: Tensor) -> None:
    if not error <= _MOST_ERROR:
        raise Unsupported(f"the step's {name} and its own differ by {error:.0%}")
