"""The trellis's tables are part of the format, so the library must decode as format.md says."""

import re
from pathlib import Path

import pytest
import torch

PAGE = Path(__file__).parents[2] / "docs/format.md"


def documented_tables(bits, weights):
    rows = re.findall(rf"^\| {bits} \| {weights} \| [AB] \| `(.*)` \|$", PAGE.read_text(), re.M)
    return [torch.tensor([int(entry) for entry in row.split()]) for row in rows]


def documented_levels(words, bits):
    """`words` is one row's (planes, 4) bytes."""
    strands = [words[:, k // 2].long() >> (4 * (k % 2)) & 15 for k in range(8)]
    n = torch.cat([torch.zeros(2, dtype=torch.long), *strands])
    b = (n[2:] ^ n[:-2]).view(8, -1, bits)
    a = b ^ n[1:-1].view(8, -1, bits)
    weights = []
    for plane in range(bits):
        two = plane < 4 - bits
        table_a, table_b = documented_tables(bits, "two" if two else "one")
        parts = [table_a[a[..., plane]], table_b[b[..., plane]]]
        weights += parts if two else [sum(parts)]
    levels = torch.zeros(len(words) // bits, 32, dtype=torch.long)
    for w, weight in enumerate(weights):
        for k in range(8):
            levels[:, 8 * w + 4 * (k % 2) + k // 2] = weight[k]
    return levels.flatten()


@pytest.mark.parametrize("bits, top", [(2, 15), (3, 15), (4, 31)])
def test_any_bytes_stand_for_the_documented_weights(library, bits, top):
    codes = torch.randint(256, (1, 20, bits, 64), generator=torch.Generator().manual_seed(0))
    empty = [torch.empty(0)] * 7
    state = [codes.to(torch.uint8), torch.ones(16), torch.ones(640), *empty]
    weight = torch.ops.quip.dequantize(state, [1, 2, bits, 640, 16] + [0] * 8)
    for row, words in enumerate(codes.view(-1, 16, 4).unbind(1)):
        assert torch.equal(weight[row], documented_levels(words, bits) - top / 2)
