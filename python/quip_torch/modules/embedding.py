"""The quantized embedding, and what it shares with other tables."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from quip_torch.modules import dense
from quip_torch.modules.linear import layers_for
from quip_torch.modules.matrix import Kernels, QuIPMatrix
from quip_torch.modules.quantized import Quantized
from quip_torch.modules.state import ENTRIES, State


class Table(Quantized):
    """Looks up the rows of `head`, and decodes no others.

    Tied to another module's matrix, it stores nothing. Otherwise `head` is its child `matrix`.
    """

    weight_sample: Tensor

    __jit_unused_properties__ = ["weight"]
    _quip_added = ["head", "head_header", "weight_sample", *(f"head_{name}" for name in ENTRIES)]

    @classmethod
    def convert(cls, embedding: nn.Module, head: QuIPMatrix) -> Self:
        """Turns a dense table into one of this class that is tied to `head`, in place."""
        dense.replace_class(embedding, cls, ["weight"])
        assert isinstance(embedding, cls)
        embedding._tie(head)
        return embedding

    @classmethod
    def adopt(cls, embedding: nn.Module, states: Mapping[str, State]) -> None:
        """The same, for one that owns its matrix."""
        matrix = layers_for(dense.matrices_of(embedding), states, QuIPMatrix)["matrix"]
        assert isinstance(matrix, QuIPMatrix)
        cls.convert(embedding, matrix).add_module("matrix", matrix)

    def _tie(self, head: QuIPMatrix) -> None:
        # Not a child, or the head's buffers would be in a state_dict twice.
        self.head: QuIPMatrix
        vars(self)["head"] = head
        self.num_embeddings, self.embedding_dim = head.out_features, head.in_features

    def __prepare_scriptable__(self) -> Self:
        """TorchScript cannot reach a module that is no child, so it is given the head's tensors.

        They are buffers, so that a cast, a move or a load does to them what it does to the head's.
        """
        for name, tensor in zip(ENTRIES, self.head.state(), strict=False):
            self.register_buffer("head_" + name, tensor, persistent=False)
        self.head_header = self.head.header_values
        self.register_buffer("weight_sample", self.head.weight_sample, persistent=False)
        return self

    def _look_up(self, input: Tensor, padding_idx: int | None) -> Tensor:
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            state = [
                self.head_codes,
                self.head_row_scale,
                self.head_in_scale,
                self.head_centre,
                self.head_out_scale,
                self.head_out_bias,
                self.head_in_factors,
                self.head_in_permutation,
                self.head_out_factors,
                self.head_out_permutation,
            ]
            rows: Tensor = torch.ops.quip.embedding(input, state, self.head_header)
            sample = self.weight_sample
        else:
            head = self.head
            if not isinstance(head, QuIPMatrix):  # It alone was made dense again.
                return nn.functional.embedding(input, head.weight, padding_idx)
            rows, sample = Kernels(head).look_up(input), head.weight_sample
        return rows.to(sample.dtype)

    @property
    def weight(self) -> Tensor:
        return self.head.weight

    def _quip_lenders(self) -> dict[str, Any]:
        return {} if self._quip_parts() else {"weight": self.head}

    def _dense_names(self) -> Iterable[str]:
        return ["weight"]

    def extra_repr(self) -> str:
        bits = getattr(self.head, "bits", None)
        return f"{self.num_embeddings}, {self.embedding_dim}, bits={bits}"


def _obstacle(table: Any) -> str:
    return "" if table.max_norm is None else "it renormalises its weight"


adapts_table = partial(
    dense.adapts, matrices=dense.one_matrix("matrix", "embedding"), obstacle=_obstacle
)


@adapts_table("torch.nn.Embedding")
class QuIPEmbedding(Table, nn.Embedding):  # type: ignore[override]
    """What an nn.Embedding becomes."""

    def __init__(self, head: QuIPMatrix) -> None:
        nn.Module.__init__(self)  # Not that of nn.Embedding, which would make a dense weight.
        self.padding_idx, self.max_norm, self.norm_type = None, None, 2.0
        self.scale_grad_by_freq = self.sparse = False
        self._tie(head)

    def forward(self, input: Tensor) -> Tensor:
        return self._look_up(input, self.padding_idx)
