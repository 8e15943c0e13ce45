"""A quantized layer inside someone else's server."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from nets import relative_error
from quip_torch import QuIPLinear
from torch import nn
from torch.utils.data import DataLoader


def make_layer(**options):
    return QuIPLinear.from_linear(nn.Linear(512, 640, bias=False), torch.randn(600, 512), **options)


def test_concurrent_calls_give_the_serial_results():
    layer, inputs = make_layer(), [torch.randn(count, 512) for count in (1, 2, 7, 64) * 50]
    with ThreadPoolExecutor(8) as pool:
        assert all(map(torch.equal, pool.map(layer, inputs), map(layer, inputs)))


def test_a_forked_worker_does_not_hang():
    layer, inputs = make_layer(), torch.randn(128, 512)
    expected = layer(inputs)
    loader = DataLoader(
        inputs,
        batch_size=64,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=120,
        collate_fn=lambda rows: layer(torch.stack(rows)),
    )
    assert torch.cat(list(loader)).equal(expected)


@pytest.mark.parametrize("options", [{}, {"recipe": "paper"}, {"processing": "baseline"}])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_bad_value_spoils_its_own_token_only_and_visibly(options, value):
    layer, inputs = make_layer(**options), torch.randn(5, 512)
    expected = layer(inputs)
    inputs[2, 100] = value
    output = layer(inputs)
    assert not output[2].isfinite().any()
    assert output[[0, 1, 3, 4]].equal(expected[[0, 1, 3, 4]])


@pytest.mark.parametrize("size", [1e-35, 1e-20, 1e20, 1e35])
def test_tiny_and_huge_inputs_keep_their_relative_accuracy(size):
    layer, inputs = make_layer(), torch.randn(3, 512) * size
    assert relative_error(layer(inputs), inputs.double() @ layer.dequantize().double().T) < 0.02
    assert not layer(torch.zeros(512)).any()
