"""The quantized embedding."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from typing_extensions import Self

from quip_torch import dense
from quip_torch.modules.linear import QuIPLinear, change_class, layers_for
from quip_torch.modules.state import State


class QuIPEmbedding(nn.Module):
    """Looks up the rows of `head`, and decodes no others.

    Tied to another module's matrix, it stores nothing. Otherwise `head` is its child `matrix`.
    """

    weight_sample: Tensor

    __jit_unused_properties__ = ["weight"]

    def __init__(self, head: QuIPLinear) -> None:
        super().__init__()
        self.padding_idx: int | None = None
        self._tie(head)

    @classmethod
    def convert(cls, embedding: nn.Module, head: QuIPLinear) -> Self:
        """Turns an nn.Embedding into one of this class that is tied to `head`, in place."""
        change_class(embedding, cls, ["weight"])
        assert isinstance(embedding, cls)
        embedding._tie(head)
        return embedding

    @classmethod
    def adopt(cls, embedding: nn.Module, states: Mapping[str, State]) -> None:
        """The same, for one that owns its matrix."""
        matrix = layers_for(dense.matrices_of(embedding), states)["matrix"]
        assert isinstance(matrix, QuIPLinear)
        cls.convert(embedding, matrix).add_module("matrix", matrix)

    def _tie(self, head: QuIPLinear) -> None:
        # Not a child, or the head's buffers would be in a state_dict twice.
        self.head: QuIPLinear
        vars(self)["head"] = head
        self.num_embeddings, self.embedding_dim = head.out_features, head.in_features

    def __prepare_scriptable__(self) -> Self:
        """TorchScript cannot reach a module that is no child, so it is given the head's tensors."""
        self.head_state = self.head.state()
        self.head_header = self.head.header_values
        self.register_buffer("weight_sample", self.head.weight_sample, persistent=False)
        return self

    def forward(self, input: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            state, header, sample = self.head_state, self.head_header, self.weight_sample
        else:
            head = self.head
            state, header, sample = head.state(), head.header_values, head.weight_sample
        rows: Tensor = torch.ops.quip.embedding(input, state, header)
        return rows.to(sample.dtype)

    @property
    def weight(self) -> Tensor:
        return self.head.weight

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, bits={self.head.bits}"
