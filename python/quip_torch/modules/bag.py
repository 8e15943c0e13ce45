"""The quantized bag of embeddings."""

from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.library import ops
from quip_torch.modules.embedding import Table, adapts_table
from quip_torch.modules.matrix import QuIPMatrix
from quip_torch.modules.products import PRODUCTS, operations_of
from quip_torch.modules.quantized import dense_if_built


def _pool(
    rows: Tensor,
    indices: Tensor,
    offsets: Tensor | None,
    mode: str,
    per_sample_weights: Tensor | None,
    include_last_offset: bool,
    padding_idx: int | None,
) -> Tensor:
    """Pools the `rows` that were looked up for `indices`, by taking them for a table."""
    table = rows.flatten(0, -2)
    places = torch.arange(indices.numel(), device=indices.device, dtype=indices.dtype).view(
        indices.shape
    )
    padding: int | None = None
    if padding_idx is not None:  # It gets one more row, which torch then leaves out of each bag.
        places, padding = places.masked_fill(indices == padding_idx, len(table)), -1
        table = nn.functional.pad(table, [0, 0, 0, 1])
    return nn.functional.embedding_bag(
        places,
        table,
        offsets,
        mode=mode,
        per_sample_weights=per_sample_weights,
        include_last_offset=include_last_offset,
        padding_idx=padding,
    )


@adapts_table("torch.nn.EmbeddingBag")
class QuIPEmbeddingBag(Table, nn.EmbeddingBag):  # type: ignore[override]
    """What an nn.EmbeddingBag becomes."""

    __new__ = dense_if_built(nn.EmbeddingBag)

    def forward(
        self, input: Tensor, offsets: Tensor | None = None, per_sample_weights: Tensor | None = None
    ) -> Tensor:
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            sums = self._sum_codes(input, offsets, per_sample_weights)
            if sums is not None:
                return sums
        rows, padding = self._look_up(input, self.padding_idx), self.padding_idx
        return _pool(
            rows, input, offsets, self.mode, per_sample_weights, self.include_last_offset, padding
        )

    @torch.jit.unused
    def _sum_codes(
        self, input: Tensor, offsets: Tensor | None, weights: Tensor | None
    ) -> Tensor | None:
        """None unless the kernel takes the call. A trace may be saved, so it gets `_pool`."""
        head = self.head
        is_plain = type(input) is Tensor and input.is_cpu and not input.is_nested
        if not is_plain or self.mode == "max" or not isinstance(head, QuIPMatrix):
            return None
        if torch.jit.is_tracing() or (weights is not None and weights.requires_grad):  # type: ignore[attr-defined, no-untyped-call]
            return None
        settings = self.include_last_offset, self.mode == "mean", weights, self.padding_idx
        sums: Tensor = ops._embedding_bag(
            input, offsets, *settings, head.state(), head.header_values
        )
        return sums.to(head.weight_sample.dtype)


def _embedding_bag(
    input: Tensor,
    weight: Any,
    offsets: Tensor | None = None,
    max_norm: float | None = None,
    mode: str = "mean",
    per_sample_weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding_idx: int | None = None,
    **_: Any,
) -> Tensor | None:
    if max_norm is not None or input.is_nested or (operations := operations_of(weight)) is None:
        return None
    rows = operations.look_up(input).to(weight.dtype)
    padding = None if padding_idx is None else padding_idx % weight.size(0)
    return _pool(rows, input, offsets, mode, per_sample_weights, include_last_offset, padding)


PRODUCTS[nn.functional.embedding_bag] = _embedding_bag
