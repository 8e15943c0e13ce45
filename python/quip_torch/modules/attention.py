"""Quantized multi-head attention."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.library import ops
from quip_torch.modules import dense
from quip_torch.modules.computed import FIXED, computed
from quip_torch.modules.linear import QuIPLinear, layers_for
from quip_torch.modules.quantized import Quantized, dense_if_built
from quip_torch.modules.state import State

_CHILDREN = ("q_proj", "k_proj", "v_proj")
_SPENT = ("in_proj_weight", "in_proj_bias", "q_proj_weight", "k_proj_weight", "v_proj_weight")


def attend(
    module: Any,
    projections: Sequence[Callable[[Tensor], Tensor]],
    query: Tensor,
    key: Tensor,
    value: Tensor,
    key_padding_mask: Tensor | None = None,
    need_weights: bool = True,
    attn_mask: Tensor | None = None,
    average_attn_weights: bool = True,
    is_causal: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """nn.MultiheadAttention's forward, with the module's settings and these three projections."""
    if is_causal and attn_mask is None:
        raise ValueError("quip: is_causal is a hint about attn_mask, got attn_mask=None")
    if query.is_nested:  # torch's encoder makes these from a padding mask.
        parts = zip(query.unbind(), key.unbind(), value.unbind(), strict=True)
        outputs = [attend(module, projections, *part, need_weights=False)[0] for part in parts]
        return torch.nested.as_nested_tensor(outputs, layout=query.layout), None
    is_batched = query.dim() != 2
    swaps = is_batched and not module.batch_first
    tokens = [project(x) for project, x in zip(projections, (query, key, value), strict=True)]
    if swaps:
        tokens = [x.transpose(0, 1) for x in tokens]
    elif not is_batched:
        tokens = [x[None] for x in tokens]
        key_padding_mask = None if key_padding_mask is None else key_padding_mask[None]

    extra_keys = module.bias_k, module.bias_v, module.add_zero_attn
    dropout = module.dropout if module.training else 0.0
    output, weights = ops.attention(
        *tokens, module.num_heads, key_padding_mask, attn_mask, *extra_keys, dropout, need_weights
    )
    output = module.out_proj(output.transpose(0, 1) if swaps else output)
    if not need_weights:
        return output if is_batched else output[0], None
    weights = weights.mean(1) if average_attn_weights else weights
    return (output, weights) if is_batched else (output[0], weights[0])


def _projections(attention: Any) -> list[dense.Matrix]:
    packed, bias = dense.detached(attention.in_proj_weight), dense.detached(attention.in_proj_bias)
    matrices = []
    for index, child in enumerate(_CHILDREN):
        name = f"{child}_weight" if packed is None else "in_proj_weight"
        weight = getattr(attention, name).detach() if packed is None else packed.chunk(3)[index]
        part = None if bias is None else bias.chunk(3)[index]
        matrices.append(dense.Matrix(attention, name, child, "linear", weight, part))
    return matrices


def _probed_forward(attention: Any, sites: list[int], probes: Any) -> Callable[..., Any]:
    return partial(attend, attention, [probes.linear(site) for site in sites])


def _rebuild(attention: Any) -> None:
    attention._qkv_same_embed_dim = attention.in_proj_weight is not None


@dense.adapts(
    "torch.nn.MultiheadAttention",
    _projections,
    tensors=r"(in|q|k|v)_proj_weight|in_proj_bias|bias_[kv]|out_proj",
    probed_forward=_probed_forward,
    rebuild=_rebuild,
)
class QuIPMultiheadAttention(Quantized, nn.MultiheadAttention):
    """What an nn.MultiheadAttention becomes. Each projection is a layer, quantized or dense."""

    q_proj: QuIPLinear | nn.Linear
    k_proj: QuIPLinear | nn.Linear
    v_proj: QuIPLinear | nn.Linear
    embed_dim: int
    num_heads: int

    __new__ = dense_if_built(nn.MultiheadAttention)

    @classmethod
    def adopt(cls, attention: nn.Module, states: Mapping[str, State]) -> None:
        """Turns a dense module into one of this class, in place."""
        layers = layers_for(dense.matrices_of(attention), states, QuIPLinear)
        dense.replace_class(attention, cls, _SPENT)
        vars(attention)["_modules"] = {**layers._modules, **attention._modules}
        # This keeps torch's transformer layers off their fused path, which reads dense weights.
        vars(attention)["_qkv_same_embed_dim"] = False

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        options = key_padding_mask, need_weights, attn_mask, average_attn_weights, is_causal
        return attend(self, self._projections(), query, key, value, *options)

    @property
    def in_proj_weight(self) -> Tensor | None:  # type: ignore[override]
        """For code that reads it. Its values are computed at each use, which is slow."""
        is_packed = all(layer.in_features == self.embed_dim for layer in self._projections())
        return self._stacked("weight", [self.embed_dim]) if is_packed else None

    @property
    def in_proj_bias(self) -> Tensor | None:  # type: ignore[override]
        has_biases = all(layer.bias is not None for layer in self._projections())
        return self._stacked("bias", []) if has_biases else None

    def __getattr__(self, name: str) -> Any:
        """Serves the names that the dense module has for weights that it does not pack."""
        if name in ("q_proj_weight", "k_proj_weight", "v_proj_weight"):
            is_packed = self.in_proj_weight is not None
            return None if is_packed else getattr(self, name.removesuffix("_weight")).weight
        return super().__getattr__(name)

    def _quip_parts(self) -> dict[str, str]:
        is_packed = self.in_proj_weight is not None
        return {child: "in_proj_weight" if is_packed else f"{child}_weight" for child in _CHILDREN}

    def _reset_parameters(self) -> None:
        raise RuntimeError(FIXED.format("_reset_parameters"))

    def _projections(self) -> list[QuIPLinear | nn.Linear]:
        return [self.q_proj, self.k_proj, self.v_proj]

    def _stacked(self, name: str, columns: list[int]) -> Tensor:
        layers, first = self._projections(), self.q_proj
        return computed(
            first.weight_sample if isinstance(first, QuIPLinear) else first.weight,
            (3 * self.embed_dim, *columns),
            lambda: torch.cat([getattr(layer, name) for layer in layers]),
        )

    def extra_repr(self) -> str:
        return f"embed_dim={self.embed_dim}, num_heads={self.num_heads}"
