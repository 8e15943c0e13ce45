"""Layers that write to a residual stream, and cancel the error that it carries."""

import copy

import pytest
import quip_torch
import torch
from nets import is_unchanged, needs_torchscript, relative_error, snapshot
from torch import nn


class Stream(nn.Module):
    """`write` sees all that `enter` does, so it can take back that layer's error."""

    def __init__(self, join):
        super().__init__()
        self.enter, self.write, self.join = nn.Linear(32, 48), nn.Linear(32, 48), join

    def forward(self, x):
        stream = self.enter(x).clone()
        return self.join(stream, self.write(x))


class SumInACall(nn.Module):
    """The interpreter holds the call's other arguments while it adds."""

    def forward(self, stream, output):
        return torch.lerp(stream, stream + output, 1.0)


class Sum(nn.Module):
    def forward(self, stream, output):
        return stream + output


def quantized(dense, **options):
    model = copy.deepcopy(dense)
    batches = torch.randn(4, 8, 64, 32, generator=torch.Generator().manual_seed(1))
    report = quip_torch.quantize(model, list(batches), head_bits=2, **options)
    assert not report.notes
    return model


def gain(dense):
    x = torch.randn(8, 64, 32)
    on, off = (
        relative_error(quantized(dense, residual=each, layer_bits={"write": 8})(x), dense(x))
        for each in (None, False)
    )
    return off / on


@pytest.mark.parametrize(
    "join",
    [
        lambda stream, output: stream + output,
        lambda stream, output: output + stream,
        lambda stream, output: stream.add_(output),
        lambda stream, output: output.add_(stream),
        lambda stream, output: stream + nn.functional.dropout(output, training=False),
        lambda stream, output: stream.flatten(0, 1) + output.view(-1, 48),
        lambda stream, output: nn.functional.layer_norm(stream + output, [48]),
    ],
)
def test_a_sum_is_found_however_it_is_written(join):
    assert gain(Stream(join)) > 2


@needs_torchscript
@pytest.mark.parametrize("join", [Sum, SumInACall])
def test_a_sum_is_found_in_torchscript(join):
    assert gain(torch.jit.script(Stream(join()))) > 2


@pytest.mark.parametrize(
    "join",
    [
        lambda stream, output: stream + output.tanh(),
        lambda stream, output: stream - output,
        lambda stream, output: torch.add(stream, output, alpha=2),
        lambda stream, output: stream[:1] + output,
        lambda stream, output: (stream + output) * output,
    ],
)
def test_an_output_that_is_not_only_added_is_rounded_as_usual(join):
    dense = Stream(join)
    assert is_unchanged(quantized(dense), snapshot(quantized(dense, residual=False)))


def test_a_stop_while_batches_wait_at_a_sum_leaves_the_model_whole():
    def stop(now):
        if now.detail == "write":
            raise KeyboardInterrupt

    model = Stream(Sum())
    before = snapshot(model)
    with pytest.raises(KeyboardInterrupt):
        quip_torch.quantize(model, [torch.randn(64, 32)] * 3, progress=stop)
    assert is_unchanged(model, before)


def test_it_needs_drift_correction():
    with pytest.raises(ValueError, match="residual makes no sense with drift=0"):
        quantized(Stream(Sum()), residual=True, drift=0)
