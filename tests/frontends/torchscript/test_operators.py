"""The operators under Python's compilers, and the choice of kernel."""

import os
import subprocess
import sys

import pytest
import torch

needs_torch_2 = pytest.mark.skipif(torch.__version__ < "2.4", reason="needs torch.export, opcheck")


@pytest.fixture
def layer(library):
    return torch.ops.quip.quantize_linear(torch.randn(24, 40), None, torch.randn(99, 40))


@needs_torch_2
def test_one_exported_graph_serves_every_batch_size(layer):
    state, header = layer

    class Model(torch.nn.Module):
        def forward(self, x):
            return torch.ops.quip.linear(x, state, header)

    batch = {"x": {0: torch.export.Dim("batch")}}
    exported = torch.export.export(Model(), (torch.randn(4, 40),), dynamic_shapes=batch).module()
    for size in (2, 3, 9):
        x = torch.randn(size, 40)
        assert torch.equal(exported(x), Model()(x))


@needs_torch_2
def test_the_operators_pass_opcheck(layer):
    state, header = layer
    x, codes = torch.randn(3, 40, requires_grad=True), torch.ones(5, 7, dtype=torch.uint8)
    ops = torch.ops.quip
    for operator, arguments in [
        (ops.linear, (x, state, header)),
        (ops.dequantize, (state, header)),
        (ops.embedding, (torch.arange(5), state, header)),
        (ops.kronecker, (x, [torch.randn(5, 5), torch.randn(8, 8)], torch.randperm(40))),
        (ops.ldlq, (torch.rand(3, 4), torch.eye(4), 2)),
        (ops.round_to_grid, (torch.rand(3, 4), torch.eye(4), 2, "ldlq_stochastic")),
        (ops.pack, (codes, 3)),
        (ops.unpack, (ops.pack(codes, 3), 5, 7)),
    ]:
        torch.library.opcheck(operator.default, arguments)


def test_options_are_keyword_arguments(library):
    weight, inputs = torch.randn(24, 64), torch.randn(99, 64)
    ops = torch.ops.quip
    _, header = ops.quantize_linear(weight, None, inputs, 3, min_max=True, factors=3, damping=0.1)
    assert header[1:9] == [1, 3, 64, 24, 4, 4, 4, 0]
    with pytest.raises(ValueError, match="clamp_slack makes no sense with rounding='greedy'"):
        ops.quantize_linear(weight, None, inputs, rounding="greedy", clamp_slack=0.1)

    found = {name: ops.diagnose(weight, inputs, rounding=name) for name in ("ldlq", "stochastic")}
    assert found["ldlq"]["proxy_loss"] < found["stochastic"]["proxy_loss"]
    assert found["ldlq"]["spectrum"].shape == (48,)

    on_grid = 3 * torch.rand(24, 64)
    codes = ops.round_to_grid(on_grid, inputs.T @ inputs, 2, rounding="nearest")
    assert torch.equal(codes, on_grid.round().byte())


def test_the_environment_picks_the_kernel(library):
    code = "import sys, torch; torch.ops.load_library(sys.argv[1]); print(torch.ops.quip.kernel())"
    environment = {**os.environ, "QUIP_KERNEL": "portable"}
    output = subprocess.check_output([sys.executable, "-c", code, library], env=environment)
    assert output == b"portable\n"
