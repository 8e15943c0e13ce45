"""The quantized embedding."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn
from typing_extensions import Self

from quip_torch.modules import dense
from quip_torch.modules.linear import layers_for
from quip_torch.modules.matrix import Kernels, QuIPMatrix
from quip_torch.modules.quantized import Quantized
from quip_torch.modules.state import ENTRIES, State


class QuIPEmbedding(Quantized, nn.Embedding):
    """Looks up the rows of `head`, and decodes no others.

    Tied to another module's matrix, it stores nothing. Otherwise `head` is its child `matrix`.
    """

    weight_sample: Tensor

    __jit_unused_properties__ = ["weight"]

    def __init__(self, head: QuIPMatrix) -> None:
        nn.Module.__init__(self)  # Not that of nn.Embedding, which would make a dense weight.
        self.padding_idx, self.max_norm, self.norm_type = None, None, 2.0
        self.scale_grad_by_freq = self.sparse = False
        self._tie(head)

    @classmethod
    def convert(cls, embedding: nn.Module, head: QuIPMatrix) -> Self:
        """Turns an nn.Embedding into one of this class that is tied to `head`, in place."""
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

    def forward(self, input: Tensor) -> Tensor:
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
                return nn.functional.embedding(input, head.weight, self.padding_idx)
            rows, sample = Kernels(head).look_up(input), head.weight_sample
        return rows.to(sample.dtype)

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.head.weight

    def _dense_names(self) -> Iterable[str]:
        return ["weight"]

    def extra_repr(self) -> str:
        bits = getattr(self.head, "bits", None)
        return f"{self.num_embeddings}, {self.embedding_dim}, bits={bits}"
