"""The parameters that stay dense: routers, and those that other libraries save or load."""

import re
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from quip_torch.base.peft import has_prompt
from quip_torch.modules import dense


def _weights_whose_biases_train(model: nn.Module, config: Any) -> Iterator[Tensor]:
    """Under PEFT's option `bias`, which is "all", "none", or for the adapter's own layers."""
    choice = getattr(config, "bias", "none")
    for path, module in model.named_modules() if choice != "none" else ():
        is_chosen = choice == "all" or path.endswith("base_layer")
        if is_chosen and module._parameters.get("bias") is not None:
            yield from module.parameters(recurse=False)


def _expert_count(name: str, module: nn.Module) -> int:
    """How many experts a child of this name holds, or 0."""
    if stacks := [each for each in dense.matrices_of(module) if each.role == "stack"]:
        return stacks[0].shape[0]
    if name != "experts":
        return 0
    sizes = (len(each) for each in module.parameters(recurse=False) if each.dim() == 3)
    return next(sizes, len(module._modules))


def _routers_in(parent: nn.Module) -> Iterator[nn.Module]:
    """They are small, and their errors send tokens to the wrong experts."""
    counts = {_expert_count(*child) for child in parent.named_children()} - {0}
    for name, child in parent.named_children():
        own = list(child.parameters())
        is_one_matrix = sum(each.dim() > 1 for each in own) == 1
        scores_experts = is_one_matrix and any(
            each.dim() == 2 and len(each) in counts for each in own
        )
        is_named = bool(counts) and re.search("rout|gat(e|ing)$", name) is not None
        picks = is_one_matrix and hasattr(child, "top_k") and not child._modules
        if _expert_count(name, child) == 0 and (scores_experts or is_named or picks):
            yield child


def kept_dense(model: nn.Module) -> dict[Tensor, str]:
    """Each of them, with the reason."""
    adapters: list[Tensor] = []
    saved_apart: list[Tensor] = []
    with_trained_bias: list[Tensor] = []
    routers: list[Tensor] = []
    targeted: list[Tensor] = []
    module: Any
    for module in model.modules():
        routers += (each for router in _routers_in(module) for each in router.parameters())
        if hasattr(module, "get_param") and hasattr(module, "parameter_name"):  # PEFT's.
            targeted.append(module.get_param())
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
        **dict.fromkeys(routers, "it routes tokens to experts"),
        **dict.fromkeys(targeted, "an adapter targets it; merge that, or add it afterwards"),
        **dict.fromkeys(with_trained_bias, "an adapter trains and saves its bias"),
        **dict.fromkeys(adapters, "it belongs to an adapter"),
        **dict.fromkeys(saved_apart, "sentence-transformers loads this module only dense"),
    }
