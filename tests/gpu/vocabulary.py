"""A tied Llama whose head is large enough to have bands."""

import copy
from functools import cache

import quip_torch
import torch
from families import FAMILIES, dense_model

BLOCKS = FAMILIES["llama"]["num_hidden_layers"]


@cache
def _quantized():
    torch.manual_seed(0)
    model = dense_model("llama", **FAMILIES["llama"] | {"vocab_size": 4096})
    common_first = (torch.rand(8, 64) ** 4 * 4096).long()
    quip_torch.quantize(model, [{"input_ids": common_first, "use_cache": False}], bits=2)
    assert len(model.lm_head.header_values) >= 13 + 2 * 3, "it must have several bands"
    return model


def banded_llama():
    return copy.deepcopy(_quantized())
