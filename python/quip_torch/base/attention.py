"""Attention for a dense model on the CPU. torch's takes longer than a small model's layers."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from quip_torch.library import ops


def _attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Any:
    """None unless each token attends to itself and to all before it."""
    if attn_mask is not None or dropout_p:
        return None
    for part in (query, key, value):
        if type(part) is not Tensor or not part.is_cpu or part.is_nested:
            return None
    if is_causal == (query.size(-2) == 1):  # torch aligns a causal mask with the first key.
        return None
    gain = query.size(-1) ** -0.5 if scale is None else scale
    return ops._attend_causally(query, key, value, gain)


class QuickAttention(TorchFunctionMode):
    """While it is entered, causal attention runs on quip's kernels."""

    quicker: dict[Callable[..., Any], Callable[..., Any]] = {
        functional.scaled_dot_product_attention: _attend
    }

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        quicker = self.quicker.get(func)
        result = quicker(*args, **(kwargs or {})) if quicker else None
        return func(*args, **(kwargs or {})) if result is None else result
